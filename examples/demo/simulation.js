// A fountain of droplets and sparks. This is JavaScript that is served as it is, so that the sites
// in the inspector are lines of this file.

import { array, chars, enumeration, f32, owned, struct, u8, u32 } from "keyheap";

const TRAIL_LENGTH = 12;
const Vec2 = struct("Vec2", { x: f32, y: f32 });
const Particle = struct("Particle", { position: Vec2, velocity: Vec2, life: f32 });
const Droplet = struct("Droplet", { radius: f32 }, { extends: Particle });
const Trail = struct("Trail", { count: u32, points: array(Vec2, TRAIL_LENGTH) });
const Spark = struct(
  "Spark",
  { colour: enumeration(u8, ["gold", "coral", "orchid"]), trail: owned(() => Trail) },
  { extends: Particle },
);
const Nozzle = struct("Nozzle", { label: chars(16), position: Vec2, power: f32 });

const between = (least, most) => least + Math.random() * (most - least);

export class Fountain {
  droplets = [];
  sparks = [];
  isLeaking = false;

  constructor(heap, physics, width, height) {
    this.heap = heap;
    this.physics = physics;
    this.floor = height - 4;
    for (const [label, place, power] of [
      ["left", 0.25, 270],
      ["middle", 0.5, 390],
      ["right", 0.75, 270],
    ]) {
      const position = { x: width * place, y: this.floor };
      heap.keys.set(label, heap.alloc(Nozzle, { label, position, power }));
    }
  }

  step(seconds) {
    for (const [label, nozzle] of this.heap.keys.entries(Nozzle)) {
      const launch = () => ({
        position: { x: nozzle.position.x, y: nozzle.position.y },
        velocity: { x: between(-45, 45), y: -nozzle.power * between(0.8, 1.1) },
        life: between(1.6, 2.6),
      });
      for (let count = 0; count < 3; count++) {
        this.droplets.push(this.heap.alloc(Droplet, { ...launch(), radius: between(0.8, 2) }));
      }
      if (label === "middle") this.addSpark(launch());
    }
    this.droplets = this.droplets.filter((droplet) => this.moveDroplet(droplet, seconds));
    this.sparks = this.sparks.filter((spark) => this.moveSpark(spark, seconds));
  }

  addSpark(motion) {
    const spark = this.heap.alloc(Spark, { ...motion, colour: Math.floor(between(0, 3)) });
    spark.value.trail = this.heap.alloc(Trail).asChild();
    this.sparks.push(spark);
  }

  moveDroplet(droplet, seconds) {
    if (this.physics.advance(droplet.address, seconds, this.floor) > 0) return true;
    droplet.dispose();
    return false;
  }

  moveSpark(spark, seconds) {
    const { position, trail } = spark.value;
    trail.points.set(trail.count++ % TRAIL_LENGTH, { x: position.x, y: position.y });
    if (this.physics.advance(spark.address, seconds, this.floor) > 0) return true;
    // The leak: a spark that has burnt out leaves the list, but keeps its block and its trail.
    if (!this.isLeaking) spark.dispose();
    return false;
  }
}
