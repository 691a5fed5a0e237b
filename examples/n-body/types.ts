import { chars, f64, struct } from "keyheap";

export const Vec3 = struct("Vec3", { x: f64, y: f64, z: f64 });
export const Body = struct("Body", { position: Vec3, velocity: Vec3, mass: f64, name: chars(16) });
