/** fast-check's options for a property test. `FUZZ_RUNS` and `FUZZ_SEED` override them. */
export function fuzzOptions(usualRuns) {
  const numRuns = Number(process.env.FUZZ_RUNS ?? usualRuns);
  if (!(numRuns >= 1)) throw new Error('FUZZ_RUNS must be a positive number');
  return { numRuns, seed: Number(process.env.FUZZ_SEED ?? 1) };
}
