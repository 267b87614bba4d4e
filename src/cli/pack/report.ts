/** The results of `pack` as one HTML file, with no script and nothing to fetch. */
import { printable } from '../../errors.js';
import type { ClassStats, PoolStats } from '../../index.js';
import { counted, grouped, inBytes } from '../text.js';
import type { Run, Snapshot } from './experiment.js';
import { comparison, overhead, verdict } from './summary.js';

const MAP_COLUMNS = 96;

const STYLE = `
body { margin: 0; background: #f6f8fb; color: #1b2430; font: 15px/1.5 system-ui, sans-serif }
main { max-width: 1080px; margin: auto; padding: 28px 20px }
h1 { margin: 0; font-size: 26px; overflow-wrap: anywhere } h2 { margin: 0 0 4px; font-size: 19px }
section { margin-top: 18px; padding: 18px 22px; background: #fff; border: 1px solid #dde3ea; border-radius: 10px }
p { margin: 4px 0 10px; color: #4d5a6a }
.pair { display: grid; grid-template-columns: repeat(auto-fit, minmax(300px, 1fr)); gap: 8px 28px }
figure { margin: 0 0 10px } figcaption { margin-bottom: 6px; color: #4d5a6a } b { color: #1b2430 }
svg { display: block; width: 100% } svg text { font-size: 11px; fill: #4d5a6a }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: 3px 10px; text-align: right; border-bottom: 1px solid #edf0f4 }
th:first-child { text-align: left; padding-left: 0 } tbody th { font-weight: 400 }
.key { display: inline-block; width: 11px; height: 11px; margin: 0 5px 0 14px; border-radius: 2px }`;

/** The colours of a map, each up to its percent. From the second on they darken, so it reads without colour too. */
const SHADES: readonly { readonly upTo: number; readonly colour: string; readonly name: string }[] = [
  { upTo: 0, colour: '#e9edf2', name: 'free' },
  { upTo: 29, colour: '#fbd38d', name: 'under 30%' },
  { upTo: 59, colour: '#f6a04d', name: '30–59%' },
  { upTo: 79, colour: '#d9683f', name: '60–79%' },
  { upTo: 99, colour: '#7c5295', name: '80–99%' },
  { upTo: 100, colour: '#1f4788', name: 'full' },
];

function shadeOf(percent: number): string {
  return (SHADES.find(({ upTo }) => percent <= upTo) ?? SHADES[0]).colour;
}

function escape(text: string): string {
  return printable(text).replace(/[&<>"']/g, (character: string): string => `&#${character.charCodeAt(0)};`);
}

function drawMap({ map }: Snapshot): string {
  const paths = new Map<string, string>();
  map.forEach((percent: number, cell: number): void => {
    const colour = shadeOf(percent);
    const square = `M${(cell % MAP_COLUMNS) * 5} ${Math.floor(cell / MAP_COLUMNS) * 5}h4v4h-4z`;
    paths.set(colour, (paths.get(colour) ?? '') + square);
  });
  const body = [...paths].map(([colour, path]) => `<path fill="${colour}" d="${path}"/>`).join('');
  const height = Math.max(1, Math.ceil(map.length / MAP_COLUMNS)) * 5;
  return `<svg viewBox="0 0 ${MAP_COLUMNS * 5} ${height}" role="img" aria-label="The pool's pages">${body}</svg>`;
}

/** A bar for each class that shares pages: as tall as its pages, and divided by fullness. */
function drawClasses({ classes }: PoolStats, tallest: number): string {
  const shared = classes.slice(0, -1);
  const [left, width, top, base] = [42, 436, 8, 128];
  const step = width / shared.length;
  const bar = (row: ClassStats, place: number): string => {
    let y = base;
    const parts = row.fullness.map((zspages: number, group: number): string => {
      const height = ((base - top) * zspages * row.pagesPerZspage) / tallest;
      y -= height;
      const box = `x="${(left + place * step).toFixed(1)}" y="${y.toFixed(1)}" width="${(step * 0.85).toFixed(1)}"`;
      return zspages === 0
        ? ''
        : `<rect ${box} height="${height.toFixed(1)}" fill="${shadeOf(Math.max(1, group * 10))}"/>`;
    });
    const title = `${row.size} bytes: ${grouped(row.objUsed)} objects in ${grouped(row.pagesUsed)} pages`;
    const label =
      place % Math.ceil(shared.length / 7) === 0 ? `<text x="${left + place * step}" y="142">${row.size}</text>` : '';
    return `<g><title>${title}</title>${parts.join('')}</g>${label}`;
  };
  return `<svg viewBox="0 0 480 158" role="img" aria-label="Pages by size class and fullness">
<path d="M${left} ${top}h${width}M${left} ${base}h${width}" stroke="#dde3ea"/>
<text x="${left - 4}" y="${top + 4}" text-anchor="end">${grouped(tallest)}</text>
<text x="${left - 4}" y="${base}" text-anchor="end">0</text>
${shared.map(bar).join('')}<text x="${left + width / 2}" y="156" text-anchor="middle">slot size in bytes</text></svg>`;
}

function drawRun(run: Run): string {
  const tallest = Math.max(1, ...run.before.stats.classes.slice(0, -1).map((row) => row.pagesUsed));
  const side = (title: string, snapshot: Snapshot): string => `<div>
<figure><figcaption><b>${title}: ${grouped(snapshot.stats.pagesUsed)} pages</b>, ${overhead(snapshot.stats)} × the data</figcaption>
${drawMap(snapshot)}</figure>
<figure><figcaption>Pages by size class, without the huge class</figcaption>${drawClasses(snapshot.stats, tallest)}</figure></div>`;
  const key = (colour: string, name: string): string => `<span class="key" style="background:${colour}"></span>${name}`;
  const sampled = run.before.map.length < run.stored.pagesUsedMax ? ', evenly sampled' : '';
  return `<section><h2>Chain size ${run.chainSize}</h2>
<p>A square is a page${sampled}, coloured by its zspage’s fullness:${SHADES.map(({ colour, name }) => key(colour, name)).join('')}</p>
<div class="pair">${side('Before compaction', run.before)}${side('After compaction', run.after)}</div></section>`;
}

export function toHtml(folder: string, freeShare: number, runs: readonly Run[]): string {
  const [heading, ...rows] = comparison(runs);
  const line = ([label, ...cells]: string[]): string =>
    `<tr><th>${label}</th>${cells.map((cell) => `<td>${cell}</td>`).join('')}</tr>`;
  return `<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>zsmalloc pack: ${escape(folder)}</title><style>${STYLE}</style></head><body><main>
<h1>zsmalloc pack: ${escape(folder)}</h1>
<p>${counted(runs[0].files, 'file')}, ${inBytes(runs[0].verifiedBytes)}, compressed page by page, stored and verified.
Then ${Math.round(freeShare * 100)}% of the pages were freed at random, the last tenth of those while the compactor ran.</p>
${runs.map(drawRun).join('\n')}
<section><h2>Side by side</h2><p>${verdict(runs)}</p>
<table><thead><tr>${heading.map((cell) => `<th>${cell}</th>`).join('')}</tr></thead><tbody>${rows.map(line).join('')}</tbody></table></section>
</main></body></html>
`;
}
