// Blurs one band of an image, which it reads where the main thread has put it.
import { move } from 'piscina';
import { borrow, type Shared } from 'zsmalloc/values';
import { type Band, blur, type Image } from './blur.js';

export interface Task {
  image: Shared<Image>;
  band: Band;
}

// The result is new and has one reader, so it is transferred.
export default ({ image, band }: Task): unknown => move(borrow(image, (lent) => blur(lent, band)));
