/** What a workload reports. */

export interface Row {
  readonly name: string;
  readonly samples: readonly number[];
}

export interface Table {
  readonly title: string;
  readonly unit: string;
  readonly rows: readonly Row[];
}

export interface Target {
  readonly measure: string;
  readonly value: number;
  readonly goal: 'at least' | 'at most' | 'above' | 'below';
  readonly bound: number;
}

export class Report {
  readonly tables: Table[] = [];
  readonly targets: Target[] = [];
  readonly notes: string[] = [];

  /** Adds a table, and returns the median of each of its rows by name: NaN for a peer that was skipped. */
  table(title: string, unit: string, rows: readonly Row[]): (name: string) => number {
    this.tables.push({ title, unit, rows });
    return (name: string): number => median(rows.find((row) => row.name === name)?.samples ?? []);
  }

  target(measure: string, value: number, goal: Target['goal'], bound: number): void {
    if (!Number.isNaN(value)) this.targets.push({ measure, value, goal, bound });
  }
}

export interface Plan {
  /** Small and brief, only to see that it works. */
  readonly quick: boolean;
  readonly rounds: number;
  readonly trialMs: number;
  /** A folder of cache traces. */
  readonly traces: string | undefined;
}

export type Workload = (report: Report, plan: Plan) => Promise<void> | void;

export function percentile(samples: readonly number[], share: number): number {
  return samples.toSorted((a, b) => a - b)[Math.round((samples.length - 1) * share)] ?? NaN;
}

export function median(samples: readonly number[]): number {
  return percentile(samples, 0.5);
}

export function isMet({ value, goal, bound }: Target): boolean {
  return { 'at least': value >= bound, 'at most': value <= bound, above: value > bound, below: value < bound }[goal];
}

/** Three significant digits, or four near 1, where ratios of memory lie. */
export function rounded(value: number): string {
  return value >= 1000
    ? Math.round(value).toLocaleString('en-US')
    : String(Number(value.toPrecision(value >= 1 && value < 1.1 ? 4 : 3)));
}
