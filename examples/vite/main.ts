const worker = new Worker(new URL("./layout.ts", import.meta.url), { type: "module" });
const output = document.querySelector("output") as HTMLOutputElement;
let cards = 0;

document.querySelector("#lay-out")?.addEventListener("click", () => {
  output.textContent = "";
  for (let count = 0; count < 100; count++) worker.postMessage(200 + count);
});

worker.onmessage = () => {
  if (++cards % 100 === 0) output.textContent = `${cards} cards`;
};
