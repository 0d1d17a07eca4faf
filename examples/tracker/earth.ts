export interface Point {
  latitude: number;
  longitude: number;
}

const MEAN_RADIUS_KM = 6371.0088;
const RADIANS = Math.PI / 180;

/** False for NaN too. */
export function isOnEarth({ latitude, longitude }: Point): boolean {
  return Math.abs(latitude) <= 90 && Math.abs(longitude) <= 180;
}

/** Along the surface, by the haversine formula. */
export function distanceKm(a: Point, b: Point): number {
  const haversine = (degrees: number): number => Math.sin((degrees * RADIANS) / 2) ** 2;
  const narrowing = Math.cos(a.latitude * RADIANS) * Math.cos(b.latitude * RADIANS);
  const h = haversine(b.latitude - a.latitude) + narrowing * haversine(b.longitude - a.longitude);
  return 2 * MEAN_RADIUS_KM * Math.asin(Math.sqrt(Math.min(h, 1)));
}
