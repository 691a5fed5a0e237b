// The names of a function type's parameters, from the header's text. Clang's tree has none for a
// function pointer, and many headers give a name only in a comment, as in `int /*flags*/`.

const COMMENT = /\/\*[\s\S]*?\*\/|\/\/[^\r\n]*/g;
const WORD = /[\p{ID_Start}_$][\p{ID_Continue}$]*/gu;
const KEYWORD =
  /^(?:const|volatile|restrict|register|signed|unsigned|char|short|int|long|float|double|void|bool|_Bool|struct|union|enum|_Null\w+|_Nonnull|__restrict\w*)$/;

/** The text with each comment blanked out, so that offsets stay as they are. */
function withoutComments(text: string): string {
  return text.replace(COMMENT, (comment) => " ".repeat(comment.length));
}

/** The comma-separated parts of each pair of parentheses. An outer list comes after those in it. */
function listsIn(text: string): string[][] {
  const lists: string[][] = [];
  const open: number[][] = [];
  for (const { 0: mark, index } of withoutComments(text).matchAll(/[(),]/g)) {
    if (mark === "(") open.push([]);
    open.at(-1)?.push(index);
    const marks = mark === ")" ? open.pop() : undefined;
    if (marks) lists.push(marks.slice(1).map((end, at) => text.slice(marks[at] + 1, end)));
  }
  return lists;
}

/** The name in one parameter's text. `spelling` is its type, as clang prints it. */
function nameIn(text: string, spelling: string): string | undefined {
  const code = withoutComments(text);
  const [, ofPointer] = /\([^()]*\*\s*([\w$]+)\s*\)/.exec(code) ?? [];
  if (code.includes("(")) return ofPointer;
  const words = code.replace(/\[.*/s, "").match(WORD) ?? [];
  const last = words.at(-1) ?? "";
  const count = (list: string[]): number => list.filter((word) => word === last).length;
  const isType = KEYWORD.test(last) || count(words) <= count(spelling.match(WORD) ?? []);
  if (words.length > 1 && !isType) return last;
  return /\S\s*\/\*+\s*([A-Za-z_]\w*)\s*\*\/\s*$/.exec(text)?.[1];
}

/** `text` declares a function, or a pointer to one, whose parameters have these `spellings`. */
export function parameterNamesIn(text: string, spellings: string[]): (string | undefined)[] {
  const lists = listsIn(text.replace(/\{[\s\S]*/, "").replace(/\)\s*__attribute__[\s\S]*/, ")"));
  const parts = lists
    .map((list) => list.filter((part) => withoutComments(part).trim() !== "..."))
    // Old headers put the list in a macro, as in `OF((int size))`.
    .findLast((list) => list.length === spellings.length && !/^\s*\(/.test(list[0] ?? ""));
  return parts?.map((part, index) => nameIn(part, spellings[index])) ?? [];
}
