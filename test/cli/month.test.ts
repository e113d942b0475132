import { randomBytes } from "node:crypto";
import { billedInstances, planInstancesFor } from "../../src/plan/instances.js";
import { listPrices, standardMonthOf } from "../../src/send/cost.js";
import { apiOf } from "../support/api.js";
import { useStack } from "../support/stack.js";
import { until } from "../support/wait.js";
import { planned } from "./planned.js";
import { useCommand } from "./run.js";

const cli = useCommand(() => ({}));
const consumers = (count: number, handler = "audit") =>
  Array.from({ length: count }, (_, at) => ({ name: `c${at}`, handler }));
const auto = { consumers: consumers(3), routing: { packing: "auto" } };
const argsFor = (config: object, payload: Buffer, args: string) => [
  ...["plan", cli.file("payload", payload), ...args.split(" ")],
  ...["--config", cli.file("app.json", JSON.stringify(config))],
];
const month = async (config: object, args: string, payload = randomBytes(1000)) =>
  (await planned(config, payload, args)).month;
/** An instance of 2 GB that is never idle, for 730 hours. */
const instanceMonth = 2 * 730 * 3600 * 0.000026;

test("instances are billed as in Microsoft's two examples, of 40 requests a second and 10 at once", () => {
  const work = { runs: 40, busy: 0, waiting: 0.25 };
  expect(billedInstances({ ...work, concurrency: 1 }, 2048)).toBe(10);
  expect(billedInstances({ ...work, concurrency: 10 }, 2048)).toBe(1);
});

test("a run is billed a second at least, then by the tenth, and longer on less of a core", () => {
  const seconds = (work, mb = 2048) =>
    100 * billedInstances({ runs: 0.01, busy: 0, waiting: 0, concurrency: 1, ...work }, mb);
  expect(seconds({ waiting: 0.02 })).toBeCloseTo(1);
  expect(seconds({ waiting: 1.41 })).toBeCloseTo(1.5);
  expect(seconds({ busy: 0.5 }, 512)).toBeCloseTo(2);
});

test("Standard's operations fall in price by the band", () => {
  const dollars = [13, 100, 1295, 3500].map((millions) => standardMonthOf(millions, listPrices));
  expect(dollars.map(Math.round)).toEqual([10, 80, 677, 1480]);
});

test("a breaker's alert is billed to coatcheck alone", async () => {
  const config = { consumers: [{ name: "c0", handler: "audit", breaker: {} }] };
  const { coatcheck, bare } = await month(config, "--rate 1");
  expect([coatcheck.items.alerts, bare.items.alerts]).toEqual([8.5, 7]);
});

test("a message a second keeps an instance billed for the sender and for each consumer", async () => {
  const { coatcheck, barePremium, savings } = await month(
    { consumers: consumers(2) },
    "--rate 60/min",
  );
  // The sweep runs every 300 seconds, and 100,000 GB-seconds are free.
  expect(coatcheck.items.instances).toBeCloseTo((3 + 1 / 300) * instanceMonth - 2.6);
  expect(barePremium.items.serviceBus).toBe(677);
  expect(coatcheck.total).toBeCloseTo(Object.values(coatcheck.items).reduce((a, b) => a + b));

  const small = await month({ consumers: consumers(2) }, "--rate 1 --instance-mb 512");
  expect(savings).toEqual([{ change: "instanceMemoryMB = 512", total: small.coatcheck.total }]);
});

test("on Flex a consumer is billed in each namespace, and on a plan it is not", async () => {
  const [one, four] = await Promise.all(
    [1, 4].map((namespaces) => month({ consumers: consumers(3), namespaces }, "--rate 8")),
  );
  expect([one, four].map(({ coatcheck }) => coatcheck.usage.functions)).toEqual([4, 13]);
  expect(four.coatcheck.items.instances - one.coatcheck.items.instances).toBeCloseTo(
    9 * instanceMonth,
  );
  expect(four.coatcheckOnPlan.total).toBeCloseTo(one.coatcheckOnPlan.total);
});

test("a plan is sized by its cores, by the app's one thread, and by each function's slots", () => {
  const work = { runs: 10, busy: 0.102, waiting: 0, concurrency: 1000 };
  // A whole core's work, on cores that are 70% busy. Basic's are half as fast.
  expect(["P0v3", "P1v3", "B1"].map((sku) => planInstancesFor([work], sku))).toEqual([2, 2, 3]);
  expect(planInstancesFor([work, work], "P0v3")).toBe(3);
  expect(planInstancesFor([{ ...work, waiting: 4, concurrency: 10 }], "P0v3")).toBe(6);
});

test("one small message a second costs at most $45 on a plan, as it does for the bare app", async () => {
  const { coatcheckOnPlan, bare, barePremium, cheapest } = await month(auto, "--rate 1");
  const b1 = { hosting: "plan", planSku: "B1", planInstances: 1 };
  for (const bill of [coatcheckOnPlan, bare, barePremium, cheapest])
    expect(bill).toMatchObject({ hosting: b1, items: { instances: 13.14, runs: 0, alerts: 7 } });
  expect(cheapest.config).toEqual({});
  expect(cheapest.total).toBeLessThanOrEqual(45);
});

test("fifty a second cost at most $150 with the settings that it ends with", async () => {
  const config = { consumers: consumers(3) };
  const { cheapest } = await month(config, "--rate 50");
  expect(cheapest.config).toEqual({ routing: { packing: "auto", lingerMs: 1000 } });
  expect(cheapest.total).toBeLessThanOrEqual(150);
  const changed = await month({ ...config, ...cheapest.config }, "--rate 50");
  expect(changed.coatcheckOnPlan).toMatchObject({ packed: 50, hosting: cheapest.hosting });
  expect(changed.coatcheckOnPlan.total).toBeCloseTo(cheapest.total);

  const { stdout } = await cli.run(argsFor(config, randomBytes(1000), "--rate 50"));
  expect(stdout).toMatch(
    /These settings cost least.*\n +Bicep +hosting: 'plan'.*httpConcurrency: 200\n.*"lingerMs":1000.*\n +Memory +200 requests .* 97\.7 GiB.*\n$/,
  );
});

test("a load that is mostly idle costs least on Flex, and one past every plan has none", async () => {
  const { cheapest, bare } = await month(auto, "--rate 1000/d", randomBytes(5_000_000));
  for (const { hosting } of [cheapest, bare])
    expect(hosting).toMatchObject({ hosting: "flex", instanceMemoryMB: 2048 });
  expect((await month(auto, "--rate 999999999")).coatcheckOnPlan).toBeNull();
});

test("a lingering pack is no larger than the slots, and only automatic packing lingers", async () => {
  const lingering = { ...auto, routing: { packing: "auto", lingerMs: 2000 } };
  expect((await month(lingering, "--rate 50")).packed).toBe(100);
  expect((await month(lingering, "--rate 50 --http-concurrency 8")).packed).toBe(8);
  expect((await month(lingering, "--rate 2 --from devices")).packed).toBe(4);
  expect((await month({ ...auto, routing: { lingerMs: 2000 } }, "--rate 50")).packed).toBe(1);
});

test.each([50, 65])("at %i a second, the rule for Premium agrees with the table", async (rate) => {
  const { rates, month } = await planned(auto, randomBytes(1000), `--rate ${rate}`);
  const ours = Math.min(month.coatcheck.total, month.coatcheckOnPlan.total);
  expect(rate > rates.premiumFrom).toBe(month.barePremium.total < ours);
});

test("what runs outside the app is not billed, and small instances are not offered for large payloads", async () => {
  const outside = await month({ consumers: consumers(2, "external") }, "--rate 1 --from library");
  expect(outside.coatcheck.items).toMatchObject({ runs: 0, instances: 0 });
  expect((await month(auto, "--rate 1", randomBytes(2_000_000))).savings).toEqual([]);
});

test("HTTP sends are packed only where an instance takes enough at once", async () => {
  expect((await month(auto, "--rate 500")).packed).toBe(1);
  expect((await month(auto, "--rate 500 --http-concurrency 64")).packed).toBeGreaterThan(5);
  const ordered = { ...auto, iot: { ordered: true } };
  expect((await month(ordered, "--rate 500 --from devices")).packed).toBe(1);
});

test("it prints the items, at the prices given, and says what the rate needs", async () => {
  const args = "--rate 500 --from devices --price iotHubMonth=10";
  const { stdout } = await cli.run(argsFor({ consumers: consumers(3) }, randomBytes(1000), args));
  // 43.2 million events a day take eight units of S2.
  expect(stdout).toMatch(/IoT Hub, Event Hubs +\$858\.79 +\$858\.79 +\$800\.00 +\$800\.00/);
  expect(stdout).toContain("That rate needs 4 Standard namespaces, and the config has 1.");
  expect(stdout).toMatch(/With "packing": "auto": \$[\d,.]+\.\n/);
});

describe("the month's counts are what the app then does", () => {
  const config = { ...auto, sweep: { schedule: "0 0 0 1 1 *" } };
  const stack = useStack({ iot: false, config });
  const api = apiOf(stack);
  const counts = () => ({
    brokerOperations: stack.broker.usage().billedOperations,
    runs: Object.values(stack.invocations).reduce((a, b) => a + b, 0),
  });

  test.each([
    ["a lone message", 1, 1000],
    ["a chunked message", 1, 600_000],
    ["a batch", 50, 1000],
  ])("for %s", async (_, batch, size) => {
    const payloads = Array.from({ length: batch }, () => randomBytes(size));
    const args = argsFor(config, payloads[0], `--rate ${batch} --batch ${batch}`);
    const { usage } = (await cli.json(args)).month.coatcheck;
    const before = counts();
    if (batch === 1) {
      await api.send(payloads[0]);
    } else {
      const items = payloads.map((body) => ({ Body: body.toString("base64"), IsBodyBase64: true }));
      const headers = { "content-type": "application/vnd.microsoft.servicebus.json" };
      await api.json("v1/batches", { method: "POST", headers, body: JSON.stringify(items) });
    }
    await until(() => stack.broker.holdings().active === 0);

    const after = counts();
    expect(after.brokerOperations - before.brokerOperations).toBe(usage.brokerOperations);
    // The plan has the sweep's share of a run too.
    expect(after.runs - before.runs).toBe(Math.floor(usage.runs));
  });
});
