import type { Delivery } from '../dispatch/delivery.js';
import type { Task } from '../dispatch/running.js';

const LONGEST_TEXT = 500;

/** For keys, codes and causes, whose length a peer may choose. */
export const clip = (text: string): string => (text.length > LONGEST_TEXT ? `${text.slice(0, LONGEST_TEXT)}…` : text);

export const firstDeliveryOf = ({ work }: Task): Delivery => (Array.isArray(work) ? work[0] : work);
