import type { Heap } from '../heap/heap.js';
import { Page } from '../layout.js';

/** The colours of a map, each up to its percent. From the second on they darken, so it reads without colour too. */
export const SHADES: readonly { readonly upTo: number; readonly colour: string; readonly name: string }[] = [
  { upTo: 0, colour: '#e9edf2', name: 'free' },
  { upTo: 29, colour: '#fbd38d', name: 'under 30%' },
  { upTo: 59, colour: '#f6a04d', name: '30–59%' },
  { upTo: 79, colour: '#d9683f', name: '60–79%' },
  { upTo: 99, colour: '#7c5295', name: '80–99%' },
  { upTo: 100, colour: '#1f4788', name: 'full' },
];

export function shadeOf(percent: number): string {
  return (SHADES.find(({ upTo }) => percent <= upTo) ?? SHADES[0]).colour;
}

/**
 * A picture of the pool's first `pages` pages in at most `cells` values, each for one evenly spaced
 * page: 0 if it is free, or else how full its zspage is, from 1 to 100. It takes no lock.
 */
export function pageMap(heap: Heap, pages: number, cells: number): Uint8Array {
  const stride = Math.max(1, pages / cells);
  return Uint8Array.from({ length: Math.min(pages, cells) }, (_: unknown, cell: number): number => {
    const page = 1 + Math.floor(cell * stride);
    const sizeClass = heap.classOfPage(page);
    if (sizeClass === undefined) return 0;
    const used = heap.words[heap.pageRecord(heap.zspageOf(page)) + Page.Used];
    return Math.max(1, Math.min(100, Math.floor((100 * used) / sizeClass.objsPerZspage)));
  });
}
