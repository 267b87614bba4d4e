// Draws the pool's pages. The public interface hides where objects lie, so this one file reaches inside.
import type { Heap } from '#internal/heap/heap.js';
import { attach } from '#internal/upkeep/attachment.js';
import { pageMap, SHADES, shadeOf } from '#internal/upkeep/page-map.js';

const COLUMNS = 128;
const CELL = 12;

export const PAGES: number = COLUMNS * 48;

export function showLegend(parent: HTMLElement): void {
  for (const { colour, name } of SHADES) {
    const swatch = document.createElement('i');
    swatch.style.background = colour;
    parent.append(swatch, name);
  }
}

export function mapPainter(canvas: HTMLCanvasElement, buffer: SharedArrayBuffer): () => void {
  const heap = attach(buffer).heap as Heap;
  const context = canvas.getContext('2d') as CanvasRenderingContext2D;
  return () =>
    pageMap(heap, PAGES, PAGES).forEach((percent, page) => {
      context.fillStyle = shadeOf(percent);
      context.fillRect((page % COLUMNS) * CELL, Math.floor(page / COLUMNS) * CELL, CELL - 2, CELL - 2);
    });
}
