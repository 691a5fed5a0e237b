// Every name is checked here before it is written, so that a user's text can never become code.

import { fail, show } from "../types/error.js";

export function cannotExpress(language: string, what: string, reason: string): never {
  fail("INVALID_VALUE", `${language} cannot express ${what}: ${reason}.`);
}

/** Matches any of the whole words, or patterns, that `list` separates by white space. */
export function anyOf(list: string): RegExp {
  return new RegExp(`^(?:${list.trim().split(/\s+/).join("|")})$`);
}

/** Returns `name` if it is an identifier that `reserved` does not match. */
export function checkIdentifier(
  language: string,
  reserved: RegExp,
  name: string,
  owner?: string,
): string {
  const what = `the name ${show(name)}${owner === undefined ? "" : ` in ${owner}`}`;
  if (!/^[A-Za-z_]\w*$/.test(name)) {
    cannotExpress(language, what, "use ASCII letters, digits and _, with no digit first");
  }
  if (reserved.test(name)) cannotExpress(language, what, "it is reserved. Choose another");
  return name;
}

/** Refuses a name that generated code would give to two things. */
export function checkDistinct(language: string, names: string[]): void {
  const seen = new Set<string>();
  for (const name of names) {
    if (seen.has(name)) {
      cannotExpress(language, `the name ${show(name)}`, "two things would have it. Rename one");
    }
    seen.add(name);
  }
}
