import { createHeap } from "keyheap";
import { defineInspector } from "keyheap/inspector";
import { Fountain } from "./simulation.js";

let lostOwners = 0;
function onLostOwner() {
  document.querySelector("#lost").textContent = `Owners collected undisposed: ${++lostOwners}`;
}

const heap = createHeap({ debug: true, onLostOwner });

const imports = { env: { memory: heap.memory } };
const { instance } = await WebAssembly.instantiateStreaming(fetch("physics.wasm"), imports);
const canvas = document.querySelector("canvas");
const context = canvas.getContext("2d");
const leak = document.querySelector("#leak");
const fountain = new Fountain(heap, instance.exports, canvas.width, canvas.height);

function draw() {
  context.clearRect(0, 0, canvas.width, canvas.height);
  context.fillStyle = "#6eb6ff";
  for (const { value } of fountain.droplets) {
    context.globalAlpha = Math.min(0.8, value.life);
    context.fillRect(value.position.x, value.position.y, value.radius, 2 * value.radius);
  }
  for (const { value } of fountain.sparks) {
    context.globalAlpha = Math.min(1, value.life);
    context.fillStyle = value.colour;
    for (const { x, y } of value.trail.points) if (y) context.fillRect(x, y, 1.5, 1.5);
  }
}

function frame() {
  fountain.isLeaking = leak.checked;
  fountain.step(1 / 60);
  draw();
  requestAnimationFrame(frame);
}

// Start in a steady state, in which as many particles die as are born.
for (let count = 0; count < 600; count++) fountain.step(1 / 60);
frame();

defineInspector();
document.querySelector("keyheap-inspector").source = heap;
