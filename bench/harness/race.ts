import { Bench } from 'tinybench';
import type { Plan, Row } from './results.js';

export interface Contender {
  readonly name: string;
  /** Works for about `ms`, and resolves to its operations a second. */
  trial(ms: number): Promise<number>;
  close?(): Promise<unknown>;
}

/**
 * Gives each contender one trial a round, so that a noisy spell hits all alike. The first round only
 * warms up. Returns millions of operations a second.
 */
export async function race(plan: Plan, contenders: readonly Contender[]): Promise<Row[]> {
  const rows = contenders.map(({ name }) => ({ name, samples: [] as number[] }));
  for (let round = 0; round <= plan.rounds; round++) {
    const bench = new Bench({ iterations: 1, time: 0, warmup: false, throws: true });
    for (const contender of contenders) {
      // The threads time themselves, so that the messages that start and stop them are left out.
      const timed = async (): Promise<{ overriddenDuration: number }> => ({
        overriddenDuration: 1e9 / Math.max(1, await contender.trial(plan.trialMs)),
      });
      bench.add(contender.name, timed, { async: true });
    }
    (await bench.run()).forEach(({ result }, i): void => {
      if (round > 0 && result.state === 'completed') rows[i].samples.push(result.throughput.mean);
    });
  }
  for (const contender of contenders) await contender.close?.();
  return rows;
}

export function inNanoseconds(rows: readonly Row[]): Row[] {
  return rows.map(({ name, samples }) => ({ name, samples: samples.map((millions) => 1000 / millions) }));
}

/** Operations a second, where `race` gives millions. */
export function inUnits(rows: readonly Row[]): Row[] {
  return rows.map(({ name, samples }) => ({ name, samples: samples.map((millions) => millions * 1e6) }));
}
