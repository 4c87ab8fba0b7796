#include "peerdo.h"
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

// NULL if the folder was removed, or lies outside this process's root.
const char *own_folder(void) {
  static char path[PATH_MAX];
  return *path == '/' || (getcwd(path, sizeof path) && *path == '/') ? path : NULL;
}

int open_own_folder(void) { return own_folder() ? open(".", O_RDONLY | O_DIRECTORY | O_CLOEXEC) : -1; }

// The server knows nothing of this process's folder unless a rule takes it.
void make_paths_absolute(struct options *options) {
  static char cwd[PATH_MAX], command[PATH_MAX + NAME_MAX + 1];
  if (options->cwd && *options->cwd != '/') {
    if (!realpath(options->cwd, cwd)) fail("cannot find the folder %s: %s", options->cwd, strerror(errno));
    options->cwd = cwd;
  }
  // Only the folder is resolved, since a rule names a link by its own name.
  const char *given = *options->argv, *name = given && *given != '/' ? strrchr(given, '/') : NULL;
  if (!name) return;
  char folder[PATH_MAX];
  bool fits = name - given < PATH_MAX && strlen(name + 1) <= NAME_MAX;
  snprintf(folder, sizeof folder, "%.*s", (int)(name - given), given);
  if (!fits || !realpath(folder, command)) fail("%s: command not found", given);
  *options->argv = strcat(command, name + (strcmp(command, "/") == 0));
}

// An argument that looks as if it meant a file in this process's folder, or NULL. Programs that call
// sudo count on that folder, so for them the name of a file that is there is enough. Not in /, where
// services stand and commands start by default, and where `run` or `dev` are words before they are files.
const char *relative_argument(const struct options *options) {
  bool by_name = options->name == AS_SUDO && own_folder() && strcmp(own_folder(), "/") != 0;
  for (char **word = options->argv + 1; *word; word++) {
    const char *rest = after(*word, "..") ?: after(*word, ".");
    if (rest && (*rest == '\0' || *rest == '/')) return *word;
    struct stat facts;
    if (by_name && **word != '/' && lstat(*word, &facts) == 0) return *word;
  }
  return NULL;
}
