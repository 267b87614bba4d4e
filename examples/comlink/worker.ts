// A search service. It borrows the index once, and reads the same memory as every other worker.
import { type MessagePort, parentPort } from 'node:worker_threads';
import { expose } from 'comlink';
import { borrow, type Loan, type Shared } from 'zsmalloc/values';
import { nodeEndpoint } from './endpoint.js';

export interface Index {
  dimensions: number;
  /** One vector after another. */
  vectors: Float32Array;
}

let index: Loan<Index> | undefined;

const service = {
  /** Call it again to switch to a newer index. */
  load(shared: Shared<Index>): void {
    const previous = index;
    index = borrow(shared);
    previous?.end();
  },

  /** The number of the vector that is closest to `query`. */
  nearest(query: Float32Array): number {
    if (index === undefined) throw new Error('Call load first.');
    const { dimensions, vectors } = index.value;
    let best = { row: -1, distance: Infinity };
    for (let row = 0; row < vectors.length / dimensions; row++) {
      let distance = 0;
      for (let i = 0; i < dimensions; i++) distance += (vectors[row * dimensions + i] - query[i]) ** 2;
      if (distance < best.distance) best = { row, distance };
    }
    return best.row;
  },
};

export type Service = typeof service;

expose(service, nodeEndpoint(parentPort as MessagePort));
