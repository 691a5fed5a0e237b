// Names that a C header cannot write as they are. Keywords of C are refused. A name that is taken
// only in one dialect, such as C++, gets another spelling there. A name that may be a macro in the
// including program is undefined for the length of the header.

import { anyOf, checkIdentifier } from "./names.js";

const KEYWORDS = `alignas alignof asm auto bool break case char const constexpr continue default do
  double else enum extern false float for goto if inline int long nullptr register restrict return
  short signed sizeof static static_assert struct switch thread_local true typedef typeof
  typeof_unqual union unsigned void volatile while KEYHEAP_\\w*`;
/** Names that are reserved for the compiler, and the macros of the headers that ours includes. */
const MACROS = `_[A-Z_]\\w* NULL offsetof U?INT\\w*_(?:MIN|MAX|WIDTH|C)
  (?:SIZE|PTRDIFF|WCHAR|WINT|SIG_ATOMIC)_(?:MIN|MAX|WIDTH)`;
const TYPEDEFS = "u?int\\w*_t (?:size|ptrdiff|wchar|max_align|nullptr)_t";
const CXX_KEYWORDS = `and and_eq bitand bitor catch char16_t char32_t class compl const_cast decltype
  delete dynamic_cast explicit export friend mutable namespace new noexcept not not_eq operator or
  or_eq private protected public reinterpret_cast static_cast template this throw try typeid
  typename using virtual wchar_t xor xor_eq`;
const CXX20_KEYWORDS = "char8_t co_await co_return co_yield concept consteval constinit requires";

/**
 * Names that are likely to be macros: any in capitals, the compiler's names for systems, and the
 * lower-case macros of the C library.
 */
const LIKELY_MACROS = `[A-Z][A-Z\\d_]* unix linux i386 sun sparc mips vax errno stdin stdout stderr
  complex imaginary noreturn math_errhandling st_[acm]time s[ai]_\\w+ h_addr h_errno s6_addr
  d_fileno L_tmpnam P_tmpdir`;

export const RESERVED = {
  checked: /* @__PURE__ */ anyOf(KEYWORDS),
  field: /* @__PURE__ */ anyOf(`${KEYWORDS} ${MACROS}`),
  type: /* @__PURE__ */ anyOf(`${KEYWORDS} ${MACROS} ${TYPEDEFS}`),
  constant: /* @__PURE__ */ anyOf(
    `${KEYWORDS} ${MACROS} ${TYPEDEFS} ${CXX_KEYWORDS} ${CXX20_KEYWORDS}`,
  ),
};

interface CDialect {
  /**
   * The name of a macro that gives its second argument in this dialect, and its first elsewhere.
   */
  macro: string;
  condition: string;
  words: string;
  /** Names that a field may have in this dialect, but a type may not. */
  types: string;
}

const DIALECTS: CDialect[] = [
  {
    macro: "KEYHEAP_OR_IN_CXX",
    condition: "defined(__cplusplus)",
    words: CXX_KEYWORDS,
    types: "std rsize_t",
  },
  {
    macro: "KEYHEAP_OR_IN_CXX20",
    condition: "defined(__cplusplus) && __cplusplus > 201703L",
    words: CXX20_KEYWORDS,
    types: "",
  },
  {
    // wasi-libc's <stdint.h> defines these too.
    macro: "KEYHEAP_OR_IN_WASI",
    condition: "defined(__wasi__) && __STDC_HOSTED__",
    words: "",
    types: "iovec suseconds_t time_t timespec timeval",
  },
];

/**
 * Chooses how one header spells its names, and writes the preprocessor lines that those spellings
 * need.
 */
export class Spellings {
  readonly #taken: Set<string>;
  readonly #dialects = new Set<CDialect>();
  readonly #macros = new Set<string>();
  readonly #tests = DIALECTS.map(({ words, types }) => ({
    field: anyOf(words),
    type: anyOf(`${words} ${types}`),
  }));
  readonly #likelyMacros = anyOf(LIKELY_MACROS);

  /** `taken` is every name in the header. */
  constructor(taken: Iterable<string>) {
    this.#taken = new Set(taken);
  }

  of(role: "type" | "field", name: string, owner?: string): string {
    checkIdentifier("C", RESERVED[role], name, owner);
    if (this.#likelyMacros.test(name)) this.#macros.add(name);
    const dialect = DIALECTS.find((_, index) => this.#tests[index][role].test(name));
    if (!dialect) return name;
    this.#dialects.add(dialect);
    let other = `${name}_`;
    while (this.#taken.has(other)) other += "_";
    return `${dialect.macro}(${name}, ${other})`;
  }

  /**
   * Puts the preprocessor lines around the header's parts. Call it after every name has been spelt.
   */
  surround(parts: string[]): string[] {
    const [macros, dialects] = [[...this.#macros], [...this.#dialects]];
    return [
      macros.map((name) => `#pragma push_macro("${name}")\n#undef ${name}`).join("\n"),
      ...dialects.map(
        ({ macro, condition }) =>
          `#if ${condition}\n#define ${macro}(name, other) other\n#else\n#define ${macro}(name, other) name\n#endif`,
      ),
      ...parts,
      dialects.map(({ macro }) => `#undef ${macro}`).join("\n"),
      macros.map((name) => `#pragma pop_macro("${name}")`).join("\n"),
    ];
  }
}
