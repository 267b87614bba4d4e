/** Computes the size classes from the page size and the chain size. It reads no shared memory. */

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
  /** Element `(size + 15) >> 4` is the index of the class that holds objects of `size` bytes. */
  readonly indexBySize: Uint16Array;
  /** The smallest size that has a page to itself. */
  readonly hugeClassSize: number;
  /** The classes of objects larger than a page, in rising order. Each takes the sizes up to its `upTo`. */
  readonly large: readonly { readonly upTo: number; readonly sizeClass: SizeClass }[];
  /**
   * The last class, which exists if objects may exceed a page. Each of its zspages holds one object, and has only the
   * pages that this object needs.
   */
  readonly whole: SizeClass | undefined;
}

const SMALLEST = 32;
/** An object larger than a page takes at most this many times its size. */
const MAX_OVERHEAD = 9 / 8;
const LONGEST_CHAIN = 16;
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
  const hugeClassSize = classes[classes.length - 2].size + 1;
  return { classes, byIndex, indexBySize, hugeClassSize, large: [], whole: undefined };
}

/** Finds the zspage with the largest slots in which an object of `size` bytes stays within `MAX_OVERHEAD`. */
function shapeFor(size: number, pageSize: number): Omit<SizeClass, 'index'> {
  let best = { size: 0, pagesPerZspage: 0, objsPerZspage: 0 };
  for (let pages = 2; pages <= LONGEST_CHAIN; pages++) {
    const slots = Math.ceil((pages * pageSize) / (size * MAX_OVERHEAD));
    const slot = ((pages * pageSize) / slots) & ~15;
    if (slot > best.size) best = { size: slot, pagesPerZspage: pages, objsPerZspage: slots | 0 };
  }
  return best;
}

/** Adds classes for the sizes above a page: whole pages where those waste little, and else slots that span pages. */
function extend(small: Geometry, pageSize: number, maxObjectSize: number): Geometry {
  const added: SizeClass[] = [];
  const ranges: { upTo: number; sizeClass?: SizeClass }[] = [];
  for (let size = pageSize + 1; size <= Math.min(maxObjectSize, 8 * pageSize); size = ranges.at(-1)!.upTo + 1) {
    const rounded = Math.ceil(size / pageSize) * pageSize;
    if (rounded <= size * MAX_OVERHEAD) {
      ranges.push({ upTo: rounded });
    } else {
      const sizeClass = { index: small.byIndex.length + added.length, ...shapeFor(size, pageSize) };
      added.push(sizeClass);
      ranges.push({ upTo: Math.min(rounded, sizeClass.size), sizeClass });
    }
  }
  const pages = Math.ceil(maxObjectSize / pageSize) | 0;
  const index = small.byIndex.length + added.length;
  const whole: SizeClass = { index, size: (pages * pageSize) | 0, pagesPerZspage: pages, objsPerZspage: 1 };
  return {
    ...small,
    classes: [...small.classes, ...added, whole],
    byIndex: [...small.byIndex, ...added, whole],
    large: ranges.map(({ upTo, sizeClass }) => ({ upTo, sizeClass: sizeClass ?? whole })),
    whole,
  };
}

export function geometryOf(pageSize: number, chainSize: number, maxObjectSize: number = pageSize): Geometry {
  const key = `${pageSize}/${chainSize}`;
  const geometry = known.get(key) ?? compute(pageSize, chainSize);
  known.set(key, geometry);
  return maxObjectSize > pageSize ? extend(geometry, pageSize, maxObjectSize) : geometry;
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
