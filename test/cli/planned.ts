import { Command } from "commander";
import { loadOf, loadOptions } from "../../src/cli/month.js";
import { planOf } from "../../src/plan/plan.js";
import { listPrices } from "../../src/send/cost.js";
import { loadConfig } from "../../src/setup/config.js";

/** What `plan` works out from a config, a payload and the flags of a load, with no process. */
export function planned(config: object, payload: Buffer, flags = "") {
  const command = new Command().exitOverride();
  for (const option of loadOptions) command.addOption(option);
  const options = command.parse(flags.split(" ").filter(Boolean), { from: "user" }).opts();
  return planOf(loadConfig(config), { attributes: {}, payload }, listPrices, loadOf(options));
}
