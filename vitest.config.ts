import { configDefaults, defineConfig } from "vitest/config";

/** These install the product, drive large programs or load a daemon to its limits. `npm run test:slow` has them. */
const SLOW = [
  "test/deploy/{setup,containers,languages,systemd}.test.ts",
  "test/e2e/limits.test.ts",
  "test/peerdo/{fuzz,uses}.test.ts",
  "test/strangers/{descriptors,faults}.test.ts",
  "test/tools/{doctor/doctor,import/differential,manual/completion}.test.ts",
];

export default defineConfig(({ mode }) => ({
  test: {
    include: mode === "slow" ? SLOW : ["test/**/*.test.ts"],
    exclude: [...configDefaults.exclude, ...(mode === "quick" ? SLOW : [])],
    globalSetup: "test/support/global-setup.ts",
    // ffi-rs crashes when a worker thread is the first to load it.
    pool: "forks",
    execArgv: ["--expose-gc"],
    maxWorkers: 3,
    testTimeout: 60_000,
    hookTimeout: 60_000,
    expect: { requireAssertions: true, poll: { timeout: 15_000, interval: 20 } },
  },
}));
