import { defineConfig } from 'vitest/config';

// Tests load the built package as Node would, so that they and their workers run what is shipped.
const common = { testTimeout: 120_000, hookTimeout: 240_000, server: { deps: { external: [/\/(dist|build)\//] } } };

export default defineConfig({
  test: {
    maxWorkers: 2,
    projects: [
      { test: { ...common, name: 'core', include: ['test/*/*.test.js'], exclude: ['test/trials/*'] } },
      { test: { ...common, name: 'trials', include: ['test/trials/*.test.js'], globalSetup: 'test/trials/set-up.js' } },
    ],
  },
});
