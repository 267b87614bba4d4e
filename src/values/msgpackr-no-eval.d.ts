/** Gives types to msgpackr's build without `eval`, for which the package has none. */
declare module 'msgpackr/index-no-eval' {
  export { Packr, Unpackr } from 'msgpackr';
}
