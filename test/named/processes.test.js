import { expect, test } from 'vitest';
import { hasNames, SEED } from '../support/helpers.js';
import { runScenario } from './run.js';
import { SCENARIOS } from './scenarios.js';

// Not every machine lets a user make namespaces, so that scenario is a trial.
const names = Object.keys(SCENARIOS).filter((name) => !name.includes('PID namespace'));

test.runIf(hasNames).each(names)(`%s (SEED=${SEED})`, async (name) => {
  expect(await runScenario([process.execPath], name)).toBe('passed\n');
});
