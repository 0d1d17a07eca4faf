// `tagwire/zombie`: the sample message, so that a first program needs no schema of its own.
export { ZombieSighting, ZombieType } from './gen/index.js';
