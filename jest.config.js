// `npm test` runs "main", which needs Node alone. Each other project needs one more tool.
const extras = ["infra", "browser", "dotnet", "install", "docs"];

// The tests start hundreds of processes, and most of a start is compiling the same SDKs.
process.env.NODE_COMPILE_CACHE ??= `${__dirname}/node_modules/.cache/compiled`;

// The `jest` script in package.json gives V8 three flags, without which a worker spends a third of
// its time collecting garbage. V8's compilation cache would keep every test file's modules alive,
// and by default each 64 MiB of new buffers starts a full collection.

const shared = {
  testEnvironment: "<rootDir>/test/support/environment.mjs",
  setupFiles: ["<rootDir>/test/support/timers.js"],
  transform: { "\\.ts$": ["@swc/jest", { jsc: { target: "es2023" } }] },
  moduleNameMapper: { "^(\\.{1,2}/.*)\\.js$": "$1" },
  modulePathIgnorePatterns: ["<rootDir>/out/"],
};

module.exports = {
  testTimeout: 120_000,
  // A test spends about half its time waiting for a lock or a timeout, so five fill two cores.
  maxWorkers: 5,
  // On a busy machine, half a second is too little for a process to end.
  workerGracefulExitTimeout: 5000,
  projects: [
    {
      ...shared,
      displayName: "main",
      testMatch: ["<rootDir>/test/**/*.test.ts"],
      testPathIgnorePatterns: extras.map((name) => `<rootDir>/test/${name}/`),
    },
    ...extras.map((name) => ({
      ...shared,
      displayName: name,
      testMatch: [`<rootDir>/test/${name}/**/*.test.ts`],
    })),
  ],
};
