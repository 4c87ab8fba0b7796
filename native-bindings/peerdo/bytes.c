#include "wire.h"
#include <string.h>

struct slice slice_of(const char *text) {
  return (struct slice){(const uint8_t *)text, strlen(text)};
}

bool equals(struct slice slice, const char *text) {
  return slice.size == strlen(text) && (slice.size == 0 || memcmp(slice.data, text, slice.size) == 0);
}

bool take(struct slice *from, uint64_t size, struct slice *taken) {
  if (size > from->size) return false;
  *taken = (struct slice){from->data, size};
  if (size > 0) *from = (struct slice){from->data + size, from->size - size};
  return true;
}

// Big-endian, as is put_number.
bool take_number(struct slice *from, size_t bytes, uint32_t *number) {
  struct slice taken;
  if (!take(from, bytes, &taken)) return false;
  *number = 0;
  for (size_t i = 0; i < bytes; i++) *number = *number << 8 | taken.data[i];
  return true;
}

bool parse_decimal(struct slice text, uint64_t most, uint64_t *number) {
  *number = 0;
  for (size_t i = 0; i < text.size; i++) {
    unsigned digit = text.data[i] - '0';
    if (digit > 9 || digit > most || *number > (most - digit) / 10) return false;
    *number = *number * 10 + digit;
  }
  return text.size > 0;
}

struct slice held(const struct buffer *buffer) {
  return (struct slice){buffer->data + buffer->start, buffer->end - buffer->start};
}

void insert(struct buffer *buffer, size_t offset, struct slice bytes) {
  size_t size = held(buffer).size;
  if (offset > size || bytes.size > buffer->capacity - size) buffer->overflowed = true;
  if (buffer->overflowed || bytes.size == 0) return;
  if (bytes.size > buffer->capacity - buffer->end) {
    memmove(buffer->data, buffer->data + buffer->start, size);
    buffer->start = 0;
    buffer->end = size;
  }
  uint8_t *place = buffer->data + buffer->start + offset;
  memmove(place + bytes.size, place, size - offset);
  memcpy(place, bytes.data, bytes.size);
  buffer->end += bytes.size;
}

void put(struct buffer *buffer, struct slice bytes) { insert(buffer, held(buffer).size, bytes); }

void put_number(struct buffer *buffer, size_t bytes, uint32_t number) {
  uint8_t all[] = {number >> 24, number >> 16, number >> 8, number};
  put(buffer, (struct slice){all + sizeof all - bytes, bytes});
}

void drop(struct buffer *buffer, size_t size) {
  if (size < held(buffer).size) buffer->start += size;
  else buffer->start = buffer->end = 0;
}

void clear(struct buffer *buffer) {
  buffer->start = buffer->end = 0;
  buffer->overflowed = false;
}
