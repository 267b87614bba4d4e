// Blurs images in bands, on all cores. Each image is copied once, however many tasks read it.
import { Piscina } from 'piscina';
import { Pool } from 'zsmalloc';
import { shareAsync } from 'zsmalloc/values';
import { blur, type Image } from './blur.js';
import type { Task } from './worker.js';

const BANDS = 8;

// It holds three of these images. The others wait for their turn.
const pool = Pool.create({ capacity: 8 * 2 ** 20, maxObjectSize: 8 * 2 ** 20 });
const piscina = new Piscina<Task, Uint8Array>({ filename: new URL('./worker.js', import.meta.url).href });

async function blurInBands(original: Image): Promise<Buffer> {
  // This releases the image at the end of the function, even if a task fails or is aborted.
  using image = await shareAsync(pool, original);
  const edge = (i: number): number => Math.round((i * original.height) / BANDS);
  const bands = Array.from({ length: BANDS }, (_, i) => ({ top: edge(i), bottom: edge(i + 1) }));
  return Buffer.concat(await Promise.all(bands.map((band) => piscina.run({ image, band }))));
}

/** Concentric rings, standing for a decoded frame of video. */
function drawFrame(frame: number, width: number = 1920, height: number = 1080): Image {
  const pixels = new Uint8Array(width * height);
  for (let i = 0; i < pixels.length; i++) pixels[i] = ((i % width) ** 2 + Math.floor(i / width) ** 2) / (frame + 8);
  return { width, height, pixels };
}

const frames = Array.from({ length: 6 }, (_, frame) => drawFrame(frame));
const results = await Promise.all(frames.map(blurInBands));
await piscina.destroy();

const right = frames.filter((frame, i) => results[i].equals(blur(frame, { top: 0, bottom: frame.height })));
console.log(
  `${right.length} of ${frames.length} images match one thread's result, and ${pool.stats().objects} are left in the pool.`,
);
