// RFC 7541 without the dynamic table, which the first frame that peerdo sends turns off.
#include "wire.h"

enum { STATIC_ENTRIES = 61 };

// The Huffman code is canonical, so the symbols of each length, in order, define it. These are the
// codes up to the last printable ASCII character, and gRPC allows no others in a header.
#define SYMBOLS(text)                                                                                        \
  { (const uint8_t *)text, sizeof text - 1 }
static const struct slice SYMBOLS_BY_BITS[] = {
    [5] = SYMBOLS("012aceiost"),
    [6] = SYMBOLS(" %-./3456789=A_bdfghlmnpru"),
    [7] = SYMBOLS(":BCDEFGHIJKLMNOPQRSTUVWYjkqvwxyz"),
    [8] = SYMBOLS("&*,;XZ"),
    [10] = SYMBOLS("!\"()?"),
    [11] = SYMBOLS("'+|"),
    [12] = SYMBOLS("#>"),
    [13] = SYMBOLS("\0$@[]~"),
    [14] = SYMBOLS("^}"),
    [15] = SYMBOLS("<`{"),
    [19] = SYMBOLS("\\"),
};

// Only for peerdo's own texts, whose lengths fit in the first byte.
static void put_text(struct buffer *block, struct slice text) {
  if (text.size >= 0x7f) block->overflowed = true;
  put_number(block, 1, text.size);
  put(block, text);
}

void put_header(struct buffer *block, const char *name, const char *value) {
  put_number(block, 1, 0); // A literal with a new name, not indexed.
  put_text(block, slice_of(name));
  put_text(block, slice_of(value));
}

// An integer that begins in the bits of `first` that `mask` selects. More than 28 bits are refused.
static bool take_integer(struct slice *block, uint32_t first, uint32_t mask, uint32_t *value) {
  *value = first & mask;
  if (*value < mask) return true;
  uint32_t byte;
  for (int shift = 0; shift < 28 && take_number(block, 1, &byte); shift += 7) {
    *value += (byte & 0x7f) << shift;
    if (byte < 0x80) return true;
  }
  return false;
}

static bool take_text(struct slice *block, struct header_text *text) {
  uint32_t first, size;
  if (!take_number(block, 1, &first) || !take_integer(block, first, 0x7f, &size)) return false;
  text->huffman = first & 0x80;
  return take(block, size, &text->bytes);
}

bool take_header(struct slice *block, struct header *header) {
  *header = (struct header){0};
  uint32_t first, index;
  if (!take_number(block, 1, &first)) return false;
  if (first & 0x80) return take_integer(block, first, 0x7f, &index) && index > 0 && index <= STATIC_ENTRIES;
  // The table's new size, which can only be 0.
  if ((first & 0xe0) == 0x20) return first == 0x20;
  if (!take_integer(block, first, first & 0x40 ? 0x3f : 0x0f, &index) || index > STATIC_ENTRIES) return false;
  return (index > 0 || take_text(block, &header->name)) && take_text(block, &header->value);
}

static bool decode_huffman(struct slice bytes, struct buffer *decoded) {
  // `first` is the lowest code that has as many bits as have been read.
  uint32_t code = 0, first = 0, bits = 0;
  for (size_t i = 0; i < 8 * bytes.size; i++) {
    if (bits + 1 == COUNT(SYMBOLS_BY_BITS)) return false;
    first = (first + SYMBOLS_BY_BITS[bits].size) << 1;
    code = code << 1 | (bytes.data[i / 8] >> (7 - i % 8) & 1);
    struct slice symbols = SYMBOLS_BY_BITS[++bits];
    if (code - first >= symbols.size) continue;
    put_number(decoded, 1, symbols.data[code - first]);
    code = first = bits = 0;
  }
  // The last byte is filled up with ones.
  return bits < 8 && code == (1u << bits) - 1;
}

// What does not fit in `decoded` is left out.
bool decode_text(struct header_text text, struct buffer *decoded) {
  clear(decoded);
  if (text.huffman) return decode_huffman(text.bytes, decoded);
  if (text.bytes.size > decoded->capacity) text.bytes.size = decoded->capacity;
  put(decoded, text.bytes);
  return true;
}
