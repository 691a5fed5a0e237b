// The host owns the bodies. The guest only borrows them, for the length of a call.

import { Body } from "./types.generated";

/** In astronomical units, years and solar masses. */
const GRAVITY: f64 = 4 * Math.PI * Math.PI;

function bodyAt(bodies: usize, index: i32): Body {
  return load<Body>(bodies + index * sizeof<usize>());
}

function attract(body: Body, other: Body, time: f64): void {
  const x = other.position.x - body.position.x;
  const y = other.position.y - body.position.y;
  const z = other.position.z - body.position.z;
  const squared = x * x + y * y + z * z;
  const pull = (GRAVITY * other.mass * time) / (squared * Math.sqrt(squared));
  body.velocity.x += x * pull;
  body.velocity.y += y * pull;
  body.velocity.z += z * pull;
}

/** Advances `count` bodies, given as an array of pointers, by `time` years. */
export function step(bodies: usize, count: i32, time: f64): void {
  for (let index = 0; index < count; index++) {
    for (let other = 0; other < count; other++) {
      if (other != index) attract(bodyAt(bodies, index), bodyAt(bodies, other), time);
    }
  }
  for (let index = 0; index < count; index++) {
    const body = bodyAt(bodies, index);
    body.position.x += body.velocity.x * time;
    body.position.y += body.velocity.y * time;
    body.position.z += body.velocity.z * time;
  }
}
