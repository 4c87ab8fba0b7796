#include "launcher.h"
#include <errno.h>
#include <stdlib.h>
#include <string.h>

struct cursor {
  char *next;
  size_t left;
};

static void *take(struct cursor *cursor, uint64_t size) {
  if (size > cursor->left) return NULL;
  char *start = cursor->next;
  cursor->next += size;
  cursor->left -= size;
  return start;
}

static char *take_string(struct cursor *cursor) {
  return take(cursor, (uint64_t)strnlen(cursor->next, cursor->left) + 1);
}

static bool take_strings(struct cursor *cursor, char **list, uint32_t count) {
  for (uint32_t i = 0; i < count; i++)
    if (!(list[i] = take_string(cursor))) return false;
  return true;
}

// Rising order rules out duplicates, and 0, 1 and 2 are never left for the command to open by chance.
static bool targets_are_valid(const uint32_t *targets, uint32_t count) {
  if (count < 3 || targets[2] != 2 || targets[count - 1] > MAX_TARGET) return false;
  for (uint32_t i = 1; i < count; i++)
    if (targets[i] <= targets[i - 1]) return false;
  return true;
}

// `bytes` must be aligned as malloc aligns, and outlive the request. On success, free request->argv.
bool parse_request(struct request *request, char *bytes, size_t size, int *fds, size_t fd_count) {
  struct cursor cursor = {bytes, size};
  errno = EINVAL;
  const struct header *header = take(&cursor, sizeof *header);
  if (!header || header->flags & ~ALL_FLAGS || header->args == 0) return false;
  // To the kernel an ID of -1 means "leave as it is", which would keep root.
  if (header->uid == UINT32_MAX || header->gid == UINT32_MAX) return false;
  if (header->flags & WITHOUT_NETWORK && !(header->flags & WITH_SANDBOX)) return false;
  if (header->capabilities && !(header->flags & WITH_CAPABILITIES)) return false;
  bool has_terminal = header->flags & WITH_TERMINAL;
  if (fd_count != (uint64_t)header->targets + 1 + has_terminal) return false;

  request->header = *header;
  request->fds = fds;
  request->command_fd = fds[header->targets];
  request->terminal_fd = has_terminal ? fds[header->targets + 1] : -1;
  if (!(request->groups = take(&cursor, 4 * (uint64_t)header->groups))) return false;
  if (!(request->targets = take(&cursor, 4 * (uint64_t)header->targets))) return false;
  if (!targets_are_valid(request->targets, header->targets)) return false;
  if (!(request->cwd = take_string(&cursor))) return false;

  uint64_t strings = (uint64_t)header->args + header->variables + header->readable + header->writable;
  if (strings > cursor.left) return false;
  if (!(request->argv = calloc(strings + 4, sizeof(char *)))) return false;
  request->envp = request->argv + header->args + 1;
  request->readable = request->envp + header->variables + 1;
  request->writable = request->readable + header->readable + 1;
  if (take_strings(&cursor, request->argv, header->args) &&
      take_strings(&cursor, request->envp, header->variables) &&
      take_strings(&cursor, request->readable, header->readable) &&
      take_strings(&cursor, request->writable, header->writable) && cursor.left == 0)
    return true;
  free(request->argv);
  errno = EINVAL;
  return false;
}
