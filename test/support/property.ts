/** fast-check's settings: a fixed seed, unless FUZZ_SEED gives another and FUZZ_FACTOR more runs. */
export function seeded(numRuns = 200) {
  return { seed: Number(process.env.FUZZ_SEED ?? 20_261), numRuns: numRuns * Number(process.env.FUZZ_FACTOR ?? 1) };
}
