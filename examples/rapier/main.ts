// Owns the objects of a published wasm-bindgen package, whose memory the host cannot reach.

import Rapier from "@dimforge/rapier2d-compat";
import { createHeap, formatTable } from "keyheap";

await Rapier.init();
const heap = createHeap();

{
  using world = heap.track(new Rapier.World({ x: 0, y: -9.81 }), { type: "World" });
  // The mistake: `const` where `using` was meant, so nothing frees the queue.
  const events = heap.track(new Rapier.EventQueue(true), { type: "EventQueue" });

  const ball = world.value.createRigidBody(Rapier.RigidBodyDesc.dynamic().setTranslation(0, 10));
  world.value.createCollider(Rapier.ColliderDesc.ball(0.5), ball);
  for (let frame = 0; frame < 60; frame++) world.value.step(events.value);
  console.log(`After a second the ball is ${ball.translation().y.toFixed(1)} m up.`);
}

console.log(`Leaked:\n${formatTable(heap.dispose())}`);
