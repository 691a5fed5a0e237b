// Runs a query on the published SQLite through its C interface. No signature is written here, and
// `using` frees everything.

import initializeSqlite from "@sqlite.org/sqlite-wasm";
import { attachLibrary } from "keyheap/library";
import { bind, SQLITE_ROW, SQLITE_TRANSIENT } from "./sqlite3.generated.js";

const { heap, library } = await attachLibrary(initializeSqlite);
const c = bind(heap, library);

{
  using database = c.sqlite3_open(":memory:").ppDb;
  const execute = (sql: string): string | null => c.sqlite3_exec(database, sql, null, null).errmsg;
  execute("CREATE TABLE moons (name, planet)");
  execute("INSERT INTO moons VALUES ('Io', 'Jupiter'), ('Titan', 'Saturn'), ('Europa', 'Jupiter')");
  console.log(`Error: ${execute("SELECT * FROM comets")}`);

  const query = "SELECT name FROM moons WHERE planet = ? ORDER BY name";
  using statement = c.sqlite3_prepare_v2(database, query, null).ppStmt;
  c.sqlite3_bind_text(statement, 1, "Jupiter", SQLITE_TRANSIENT);
  console.log(c.sqlite3_expanded_sql(statement));
  while (c.sqlite3_step(statement) === SQLITE_ROW) {
    console.log(`Moon: ${c.sqlite3_column_text(statement, 0)}`);
  }
  console.log(
    `Alive: ${heap
      .dump()
      .map(({ type }) => type)
      .sort()}`,
  );
}
console.log(`Leaks: ${heap.dispose().length}`);
