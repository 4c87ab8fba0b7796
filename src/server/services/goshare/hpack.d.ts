// The parts of hpack.js that are used here; the package has no types.
declare module "hpack.js" {
  /** Each character of a name or value stands for one byte. */
  interface Field {
    readonly name: string;
    readonly value: string;
    readonly neverIndex: boolean;
  }

  interface Decompressor {
    write(block: Buffer): void;
    /** Decodes all that was written. With no listener for "error", it throws on bad input. */
    execute(): void;
    read(): Field | null;
  }

  interface Encoder {
    encodeBits(bits: number, count: number): void;
    encodeInt(value: number): void;
    encodeStr(bytes: Buffer, huffman: boolean): void;
    render(): Buffer[];
  }

  const hpack: {
    decompressor: { create(options: { table: { maxSize: number } }): Decompressor };
    encoder: { create(): Encoder };
  };
  export default hpack;
}
