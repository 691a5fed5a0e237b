// The guest: it moves the particles that the page owns, and allocates nothing itself.

const GRAVITY: f32 = 260;
const BOUNCE: f32 = -0.45;

/** How `Spark` and `Droplet` in simulation.js both start. */
@unmanaged
class Particle {
  x: f32;
  y: f32;
  speedX: f32;
  speedY: f32;
  life: f32;
}

/** Returns the seconds that the particle has left. */
export function advance(particle: Particle, seconds: f32, floor: f32): f32 {
  particle.speedY += GRAVITY * seconds;
  particle.x += particle.speedX * seconds;
  particle.y += particle.speedY * seconds;
  if (particle.y > floor) {
    particle.y = floor;
    particle.speedY *= BOUNCE;
  }
  particle.life -= seconds;
  return particle.life;
}
