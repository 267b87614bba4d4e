import { expect, test } from 'vitest';
import { runStress } from '../../dist/src/cli/stress/rounds.js';
import { SEED } from '../support/helpers.js';

test(`200 kills through piscina's AbortSignal, of workers on a pool, a channel and a cache (SEED=${SEED})`, async () => {
  const nextRoundMs = ({ kills }) => (kills < 200 ? 2000 : 0);
  const totals = await runStress({ threads: 3, processes: 0, seed: SEED, kill: true, nextRoundMs, onRound() {} });
  expect(totals.kills).toBeGreaterThanOrEqual(200);
  expect(totals.compactorKills).toBeGreaterThan(0);
}, 240_000);
