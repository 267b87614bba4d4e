// Draws the pool's pages.
import type { Pool } from 'zsmalloc';

const COLUMNS = 128;
const CELL = 12;

export const PAGES: number = COLUMNS * 48;

/** Each colour serves up to its percent. */
const LEGEND: [upTo: number, colour: string, name: string][] = [
  [0, '#e9edf2', 'free'],
  [29, '#fbd38d', 'under 30%'],
  [59, '#f6a04d', '30–59%'],
  [79, '#d9683f', '60–79%'],
  [99, '#7c5295', '80–99%'],
  [100, '#1f4788', 'full'],
];

export function showLegend(parent: HTMLElement): void {
  for (const [, colour, name] of LEGEND) {
    const swatch = document.createElement('i');
    swatch.style.background = colour;
    parent.append(swatch, name);
  }
}

export function paintMap(canvas: HTMLCanvasElement, pool: Pool): void {
  const context = canvas.getContext('2d') as CanvasRenderingContext2D;
  pool.pageMap().forEach((percent, page) => {
    context.fillStyle = (LEGEND.find(([upTo]) => percent <= upTo) ?? LEGEND[0])[1];
    context.fillRect((page % COLUMNS) * CELL, Math.floor(page / COLUMNS) * CELL, CELL - 2, CELL - 2);
  });
}
