// Compiles each source file to dist/, copies the other files beside it, and bundles the dashboard.
// Types are checked by `npm run typecheck`, so a build takes a moment and no more.
import {
  existsSync,
  globSync,
  mkdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { dirname, resolve, sep } from "node:path";
import { build } from "esbuild";
import { buildVendored } from "./vendor.mjs";

const page = "src/app/dashboard/page";
const sources = globSync("{src,functions,local}/**/*").filter(
  (path) => statSync(path).isFile() && !resolve(path).startsWith(resolve(page) + sep),
);
const shared = { outdir: "dist", outbase: ".", write: false };
// esbuild puts each export behind two getters, which every call between modules would pay for.
// No export is assigned again and no import goes in a circle, so plain values serve as well.
const footer = {
  js: 'module.exports = Object.defineProperty({ ...module.exports }, "__esModule", { value: true });',
};
const forNode = { ...shared, platform: "node", format: "cjs", target: "node22", footer };

const builds = await Promise.all([
  build({ ...forNode, entryPoints: sources.filter((path) => path.endsWith(".ts")) }),
  // These take the place of their plain builds.
  buildVendored(forNode),
  build({
    ...shared,
    entryPoints: [`${page}/main.ts`, `${page}/main.css`],
    bundle: true,
    minify: true,
    target: "es2024",
  }),
]);
const copies = [...sources.filter((path) => !path.endsWith(".ts")), `${page}/index.html`];
const outputs = new Map([
  ...builds.flatMap(({ outputFiles }) => outputFiles.map((file) => [file.path, file.contents])),
  ...copies.map((path) => [resolve("dist", path), readFileSync(path)]),
]);

// A running app may be reading dist/, so a file is replaced whole, and only when it differs.
for (const [path, contents] of outputs) {
  if (existsSync(path) && readFileSync(path).equals(contents)) continue;
  const draft = `${path}.${process.pid}.tmp`;
  const isProgram = Buffer.from(contents.subarray(0, 2)).toString() === "#!";
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(draft, contents, { mode: isProgram ? 0o777 : 0o666 });
  renameSync(draft, path);
}

// A file whose source is gone must go too, or it would be packaged and shipped.
for (const path of globSync("dist/{src,functions,local}/**/*.js")) {
  if (!outputs.has(resolve(path))) rmSync(path, { force: true });
}
