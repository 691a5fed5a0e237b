import { f32, struct, u32 } from "keyheap";

export const Size = struct("Size", { width: f32, height: f32 });
export const Label = struct("Label", { size: Size, letters: u32 });
