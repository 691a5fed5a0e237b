import { familyOf } from "../report/groups.js";

/** Middle tones, which stand out from both a light and a dark background. */
const PALETTE = [
  "#3f8efc",
  "#f08a24",
  "#22b07d",
  "#c86bd8",
  "#e5566d",
  "#1fb6cd",
  "#c4a817",
  "#8579f0",
];
const GOLDEN_ANGLE = 137.5;

export const FREE_COLOUR = "#8891a02e";
export const METADATA_COLOUR = "#8891a0b0";

/** A type keeps the colour that it got when it was first shown. */
export class Colours {
  readonly #byFamily = new Map<string, string>();

  of(type: string): string {
    const family = familyOf(type);
    const index = this.#byFamily.size;
    const colour =
      this.#byFamily.get(family) ??
      PALETTE[index] ??
      `hsl(${(index * GOLDEN_ANGLE) % 360} 45% 55%)`;
    this.#byFamily.set(family, colour);
    return colour;
  }
}
