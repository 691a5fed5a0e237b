// Run `npx vite examples/vite`, press the page's button a few times, and open keyheap in the corner.

import keyheap from "keyheap/vite";

export default {
  plugins: [keyheap()],
  // Only the worker imports it, so Vite would find it late and reload the page.
  optimizeDeps: { include: ["yoga-layout/load"] },
};
