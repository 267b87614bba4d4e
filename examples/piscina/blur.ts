/** A greyscale image, and a filter that any thread can run on a band of its rows. */
export interface Image {
  width: number;
  height: number;
  pixels: Uint8Array;
}

export interface Band {
  top: number;
  bottom: number;
}

/** Averages each pixel with its eight neighbours. It reads one row beyond each edge of the band. */
export function blur({ width, height, pixels }: Image, { top, bottom }: Band): Uint8Array<ArrayBuffer> {
  const result = new Uint8Array((bottom - top) * width);
  for (let y = top; y < bottom; y++) {
    const [above, row, below] = [Math.max(y - 1, 0), y, Math.min(y + 1, height - 1)].map((each) => each * width);
    const column = (x: number): number => pixels[above + x] + pixels[row + x] + pixels[below + x];
    for (let x = 0; x < width; x++) {
      result[(y - top) * width + x] = (column(Math.max(x - 1, 0)) + column(x) + column(Math.min(x + 1, width - 1))) / 9;
    }
  }
  return result;
}
