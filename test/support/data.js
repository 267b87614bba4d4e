/** Test data, with no imports, so that any thread of any runtime can load it. */

/** Pseudo-random bytes that depend only on the seed. */
export function bytesOf(seed, length) {
  const bytes = new Uint8Array(length);
  let state = Math.imul((seed % 2 ** 32) + 1, 0x9e3779b1) | 1;
  for (let i = 0; i < length; i++) {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    bytes[i] = state >>> 8;
  }
  return bytes;
}

export function same(one, other) {
  if (one === undefined || other === undefined) return one === other;
  if (one.length !== other.length) return false;
  for (let i = 0; i < one.length; i++) if (one[i] !== other[i]) return false;
  return true;
}

/** The code of what `fn` throws, or 'no error'. */
export function codeOf(fn) {
  try {
    fn();
    return 'no error';
  } catch (error) {
    return error.code ?? error;
  }
}

/** Stores `count` objects and frees all but every `step`-th. Returns a Map from handle to bytes. */
export function fragment(pool, count, size, step = 2) {
  const model = new Map();
  const handles = Array.from({ length: count }, (_, i) => pool.put(bytesOf(i, size)));
  handles.forEach((handle, i) => (i % step === 0 ? model.set(handle, bytesOf(i, size)) : pool.free(handle)));
  return model;
}

/**
 * Gives memory back as a compactor does. A fake `madvise` zeroes the system's pages, which are offset from the pool's.
 */
export function releaseAll({ heapOf, packDown, releaseDisused }, pool, step = () => {}) {
  const discard = (start, length) => {
    const [from, to] = [
      Math.ceil((start + 16) / 4096) * 4096 - 16,
      Math.floor((start + length + 16) / 4096) * 4096 - 16,
    ];
    for (let i = 0; i < 30; i++) step();
    new Uint8Array(pool.buffer).fill(0, from, to);
    return Math.max(0, to - from);
  };
  packDown(heapOf(pool), { objectsMoved: 0, pagesFreed: 0 });
  return releaseDisused(heapOf(pool), { pageSize: 4096, discard }, Infinity);
}
