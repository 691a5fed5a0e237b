/** A fault in the arguments or the files, which gets a message and no stack trace. */
export class CommandError extends Error {}
