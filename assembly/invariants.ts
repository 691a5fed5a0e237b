/** What `verify` found broken. The host turns the name into its message. */
export enum Invariant {
  Regions,
  Guard,
  PageMap,
  FreeRuns,
  SlabGeometry,
  Slot,
  Note,
  FreeList,
  Pool,
  KeyIndex,
}
