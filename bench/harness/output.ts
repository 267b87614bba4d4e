/** Results as Markdown and as SVG. */
import { isMet, median, type Report, rounded, type Row, type Table, type Target } from './results.js';

function markdown(heading: readonly string[], rows: readonly (readonly string[])[]): string {
  return [heading, heading.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n');
}

function spread({ samples }: Row): string {
  return samples.length < 2 ? '' : `${rounded(Math.min(...samples))} to ${rounded(Math.max(...samples))}`;
}

export function tablesText({ tables, notes }: Pick<Report, 'tables' | 'notes'>): string {
  const one = ({ title, unit, rows }: Table): string =>
    markdown(
      [title, unit, 'range'],
      rows.map((row) => [row.name, rounded(median(row.samples)), spread(row)]),
    );
  return [...tables.map(one), ...notes].join('\n\n');
}

export function targetsText(targets: readonly Target[]): string {
  const cells = (target: Target): string[] => [
    target.measure,
    rounded(target.value),
    `${target.goal} ${target.bound}`,
    isMet(target) ? 'met' : 'MISSED',
  ];
  return markdown(['measure', 'result', 'target', ''], targets.map(cells));
}

/** A panel of bars for each table: the median, with a whisker for the range. */
export function chart(tables: readonly Table[]): string {
  const [width, left, right, line] = [720, 250, 60, 22];
  let y = 8;
  const panel = ({ title, unit, rows }: Table): string => {
    const scale = (width - left - right) / Math.max(...rows.flatMap((row) => row.samples));
    const x = (value: number): string => (left + value * scale).toFixed(1);
    y += line + 6;
    const heading = `<text x="12" y="${y}"><tspan font-weight="bold">${title}</tspan> (${unit})</text>`;
    const bars = rows.map(({ name, samples }): string => {
      const [low, middle, high] = [Math.min(...samples), median(samples), Math.max(...samples)];
      const colour = /zsmalloc|SharedCache|Channel/.test(name) ? '#2f6fd0' : '#b4bdc9';
      y += line;
      return (
        `<text x="${left - 8}" y="${y}" text-anchor="end">${name}</text>` +
        `<path d="M${left} ${y - 4}H${x(middle)}" stroke="${colour}" stroke-width="15"/>` +
        `<path d="M${x(low)} ${y - 4}H${x(high)}" stroke="#1b2430"/>` +
        `<text x="${x(high)}" dx="6" y="${y}">${rounded(middle)}</text>`
      );
    });
    return [heading, ...bars].join('\n');
  };
  const body = tables.map(panel).join('\n');
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${y + 16}" width="${width}" font-family="sans-serif" font-size="13" fill="#1b2430">
<rect width="100%" height="100%" rx="8" fill="#fff"/>
${body}
</svg>
`;
}
