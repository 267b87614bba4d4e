/** `zsmalloc classes`: prints the table of size classes. */
import { hasCode, show } from '../errors.js';
import { type ClassStats, Pool } from '../index.js';
import { table } from './text.js';
import { readFlags, toWhole, UsageError } from './flags.js';

function emptyPool(chainSize: number, pageText: string): Pool {
  const pageSize = /^[1-9]\d*$/.test(pageText) ? Number(pageText) : 0;
  try {
    return Pool.create({ capacity: 2 ** 20, chainSize, pageSize });
  } catch (error) {
    if (!hasCode(error, 'ERR_ZS_INVALID_ARGUMENT')) throw error;
    throw new UsageError(`--page-size must be a power of two from 4096 to 65536, not ${show(pageText)}`);
  }
}

export function classesCommand(args: string[]): void {
  const flags = readFlags(args, ['chain-size', 'page-size'], [], 0);
  const chainSize = toWhole('chain-size', flags.text('chain-size') ?? '8', 4, 16);
  const pool = emptyPool(chainSize, flags.text('page-size') ?? '4096');
  const { classes, pageSize } = pool.stats();
  const row = ({ index, size, pagesPerZspage, objsPerZspage }: ClassStats): string[] => {
    const filled = Math.floor((100 * size * objsPerZspage) / (pagesPerZspage * pageSize));
    return [index, size, pagesPerZspage, objsPerZspage, `${filled}%`].map(String);
  };
  console.log(table([['class', 'size', 'pages_per_zspage', 'objs_per_zspage', 'filled'], ...classes.map(row)]));
  console.log(
    `\n${classes.length} classes, merged from ${pool.lookupClassIndex(pageSize) + 1}, at chain size ${chainSize} with pages of ${pageSize} bytes.` +
      `\nAn object above the watermark, ${pool.hugeClassSize - 1} bytes, has a page to itself.`,
  );
}
