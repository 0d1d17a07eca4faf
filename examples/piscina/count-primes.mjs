// Runs in the pool's threads. It is JavaScript because a thread does not inherit tsx on every version of Node.

/** @param {number} below */
export default function countPrimes(below) {
  let count = 0;
  for (let candidate = 2; candidate < below; candidate++) {
    let divisor = 2;
    while (divisor * divisor <= candidate && candidate % divisor !== 0) divisor++;
    if (divisor * divisor > candidate) count++;
  }
  return count;
}
