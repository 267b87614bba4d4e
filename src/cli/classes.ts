import { show } from '../errors.js';
import { PAGE_SIZES } from '../options.js';
import { geometryOf, type SizeClass, usedPercent } from '../size-classes.js';
import { table } from './text.js';
import { readFlags, toWhole, UsageError } from './usage.js';

export function classesCommand(args: string[]): void {
  const flags = readFlags(args, ['chain-size', 'page-size'], [], 0);
  const chainSize = toWhole('chain-size', flags.text('chain-size') ?? '8', 4, 16);
  const pageText = flags.text('page-size') ?? '4096';
  if (!PAGE_SIZES.map(String).includes(pageText)) {
    throw new UsageError(`--page-size must be a power of two from 4096 to 65536, not ${show(pageText)}`);
  }
  const pageSize = Number(pageText);
  const { classes, byIndex, hugeClassSize } = geometryOf(pageSize, chainSize);
  const row = ({ index, size, pagesPerZspage, objsPerZspage }: SizeClass): string[] =>
    [index, size, pagesPerZspage, objsPerZspage, `${usedPercent(size, pagesPerZspage, pageSize)}%`].map(String);
  console.log(table([['class', 'size', 'pages_per_zspage', 'objs_per_zspage', 'filled'], ...classes.map(row)]));
  console.log(
    `\n${classes.length} classes, merged from ${byIndex.length}, at chain size ${chainSize} with pages of ${pageSize} bytes.` +
      `\nAn object above the watermark, ${hugeClassSize - 1} bytes, has a page to itself.`,
  );
}
