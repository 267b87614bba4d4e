import { createRequire } from 'node:module';
import { compress, decompress } from '#internal/zram/lz4.js';
import napi from 'lz4-napi';
import { slicesOf } from '../harness/corpus.js';
import type { Chunk } from '../harness/crew.js';

interface Lz4js {
  compressBlock(source: Uint8Array, target: Uint8Array, start: number, length: number, table: Uint32Array): number;
  decompressBlock(source: Uint8Array, target: Uint8Array, start: number, length: number, at: number): number;
}

export interface Trial {
  readonly codec: 'zsmalloc' | 'lz4-napi (native)' | 'lz4js';
  readonly direction: 'compress' | 'decompress';
  readonly text: Uint8Array;
}

type Codec = [pack: (page: Buffer) => Uint8Array, unpack: (block: Buffer) => unknown];

function open(codec: Trial['codec']): Codec {
  if (codec === 'zsmalloc')
    return [(page) => compress(page, Infinity) as Uint8Array, (block) => decompress(block, 4096)];
  if (codec === 'lz4-napi (native)') return [(page) => napi.compressSync(page), (block) => napi.uncompressSync(block)];
  const lz4js: Lz4js = createRequire(import.meta.url)('lz4js');
  const [target, table] = [new Uint8Array(8192), new Uint32Array(1 << 16)];
  return [
    (page) => target.subarray(0, lz4js.compressBlock(page, target, 0, page.length, table.fill(0))),
    (block) => lz4js.decompressBlock(block, target, 0, block.length, 0),
  ];
}

export function codePages({ codec, direction, text }: Trial): Chunk {
  const [pack, unpack] = open(codec);
  const pages = slicesOf(text, 4096, 500);
  const [run, inputs] =
    direction === 'compress' ? [pack, pages] : [unpack, pages.map((page) => Buffer.from(pack(page)))];
  return (): number => {
    for (const input of inputs) run(input);
    return inputs.length;
  };
}
