/** The geometry of size classes: pure arithmetic on the page size and the chain size. */

export interface SizeClass {
  readonly index: number;
  readonly size: number;
  readonly pagesPerZspage: number;
  readonly objsPerZspage: number;
}

export interface Geometry {
  /** The classes that are not merged away, smallest first. */
  readonly classes: readonly SizeClass[];
  /** For every index, merged or not, the class that holds its objects. */
  readonly byIndex: readonly SizeClass[];
  /** The index of the class that holds `size` bytes, at `(size + 15) >> 4`. */
  readonly indexBySize: Uint16Array;
  /** The smallest size that has a page to itself. */
  readonly hugeClassSize: number;
}

const SMALLEST = 32;
const known = new Map<string, Geometry>();

/** The share of `pages` pages that whole slots of `size` bytes fill, rounded down to a percent. */
export function usedPercent(size: number, pages: number, pageSize: number): number {
  const bytes = pages * pageSize;
  return Math.floor((100 * (bytes - (bytes % size))) / bytes);
}

function chainLength(size: number, pageSize: number, chainSize: number): number {
  let best = 1;
  for (let pages = 2; pages <= chainSize; pages++) {
    if (usedPercent(size, pages, pageSize) > usedPercent(size, best, pageSize)) best = pages;
  }
  return best;
}

function compute(pageSize: number, chainSize: number): Geometry {
  const step = pageSize / 256;
  const indexOf = (size: number): number => Math.max(0, Math.ceil((size - SMALLEST) / step));
  const classes: SizeClass[] = [];
  const byIndex: SizeClass[] = [];
  for (let index = indexOf(pageSize); index >= 0; index--) {
    const size = Math.min(pageSize, SMALLEST + index * step) | 0;
    const pagesPerZspage = chainLength(size, pageSize, chainSize);
    const objsPerZspage = ((pagesPerZspage * pageSize) / size) | 0;
    const larger = classes.at(0);
    if (larger?.pagesPerZspage !== pagesPerZspage || larger.objsPerZspage !== objsPerZspage) {
      classes.unshift({ index: index | 0, size, pagesPerZspage, objsPerZspage });
    }
    byIndex.unshift(classes[0]);
  }
  const indexBySize = new Uint16Array(pageSize / 16 + 1);
  for (let units = 0; units < indexBySize.length; units++) indexBySize[units] = byIndex[indexOf(units * 16)].index;
  // Only the last class has one object to a zspage: all others of that shape are merged into it.
  return { classes, byIndex, indexBySize, hugeClassSize: classes[classes.length - 2].size + 1 };
}

export function geometryOf(pageSize: number, chainSize: number): Geometry {
  const key = `${pageSize}/${chainSize}`;
  const geometry = known.get(key) ?? compute(pageSize, chainSize);
  known.set(key, geometry);
  return geometry;
}

/** The fullness group of a zspage: 0 for `10%`, up to 9 for `99%`, and 10 for `100%`. */
export function fullnessGroup(used: number, objsPerZspage: number): number {
  return ((10 * used) / objsPerZspage) | 0;
}

/** The pages that compaction could free in a class with this many empty slots. */
export function freeablePages(sizeClass: SizeClass, emptySlots: number): number {
  if (emptySlots < sizeClass.objsPerZspage) return 0;
  return Math.floor(emptySlots / sizeClass.objsPerZspage) * sizeClass.pagesPerZspage;
}
