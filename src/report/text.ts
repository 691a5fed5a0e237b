// Numbers and columns as text. Nothing here depends on the locale, so output is the same anywhere.

import { printable } from "../types/error.js";
import type { Row } from "./model.js";

export interface Column {
  title: string;
  isNumeric?: boolean;
}

/** One long name must not push every other line's columns off the screen. */
const WIDEST_PADDING = 60;

export function formatCount(count: number): string {
  return String(count).replace(/\B(?=(\d{3})+$)/g, ",");
}

export function plural(count: number, noun: string): string {
  return `${formatCount(count)} ${noun}${Math.abs(count) === 1 ? "" : "s"}`;
}

export function formatBytes(bytes: number): string {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  let unit = 0;
  let scaled = bytes;
  // From here on a value would round to 1024.0.
  for (; Math.abs(scaled) >= 1023.95 && unit < units.length - 1; unit++) scaled /= 1024;
  return `${unit ? scaled.toFixed(1) : scaled} ${units[unit]}`;
}

export function withSign(value: number, format: (value: number) => string): string {
  return (value > 0 ? "+" : "") + format(value);
}

export function formatAddress(address: number): string {
  return `0x${address.toString(16).padStart(8, "0")}`;
}

/** A string is quoted, so that it cannot be taken for bytes or for no key. */
export function formatKey(key: Row["key"]): string {
  if (key === undefined) return "";
  if (typeof key === "string") return JSON.stringify(key);
  return `<${key.map((byte) => byte.toString(16).padStart(2, "0")).join(" ")}>`;
}

/** The cells that a terminal gives to the text: two for East Asian scripts and emoji. */
export function widthOf(text: string): number {
  if (/^[ -~]*$/.test(text)) return text.length;
  const wide = /[\u1100-\u115f\u2e80-\ua4cf\uac00-\ud7a3\uff01-\uff60\p{Emoji_Presentation}]/gu;
  return [...text.replace(/[\p{Mn}\p{Cf}]/gu, "").replace(wide, "  ")].length;
}

/** Aligns cells under their titles. A column whose cells are all empty is left out. */
export function formatColumns(columns: Column[], rows: string[][]): string {
  const lines = [columns.map(({ title }) => title), ...rows.map((row) => row.map(printable))];
  const shown = columns.flatMap(({ isNumeric }, index) => {
    if (!rows.some((row) => row[index])) return [];
    const widest = lines.reduce((most, line) => Math.max(most, widthOf(line[index])), 0);
    return { index, isNumeric, width: Math.min(widest, WIDEST_PADDING) };
  });
  const align = (line: string[]): string[] =>
    shown.map(({ index, isNumeric, width }) => {
      const padding = " ".repeat(Math.max(0, width - widthOf(line[index])));
      return isNumeric ? padding + line[index] : line[index] + padding;
    });
  return lines.map((line) => align(line).join("  ").trimEnd()).join("\n");
}
