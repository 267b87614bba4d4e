/** A small seeded random generator, so that a run can be repeated. */

/** Scrambles a word, so that neighbouring inputs give unrelated results. */
export function scramble(word: number): number {
  const once = Math.imul(word ^ (word >>> 16), 0x21f0aaad);
  const twice = Math.imul(once ^ (once >>> 15), 0x735a2d97);
  return (twice ^ (twice >>> 15)) >>> 0;
}

/** Draws whole numbers below a bound. */
export type Draw = (bound: number) => number;

export function seeded(seed: number): Draw {
  let state = scramble(seed) | 0;
  return (bound: number): number => {
    state = (state + 0x9e3779b9) | 0;
    return Math.floor((scramble(state) * bound) / 2 ** 32);
  };
}
