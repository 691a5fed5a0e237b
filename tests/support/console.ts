import { format } from "node:util";
import { vi } from "vitest";

/** What an action logs, one entry for each call. Tables are only kept quiet. */
export async function printedBy(action: () => Promise<unknown>): Promise<string[]> {
  const entries: string[] = [];
  const spies = [
    vi.spyOn(console, "log").mockImplementation((...values) => {
      entries.push(format(...values));
    }),
    vi.spyOn(console, "table").mockImplementation(() => {}),
  ];
  try {
    await action();
  } finally {
    for (const spy of spies) spy.mockRestore();
  }
  return entries;
}
