// The launcher is a subreaper, so whatever a command starts stays its descendant, through setsid and
// double forks alike. /proc is the only list of them that every kernel has.
#include "launcher.h"
#include <dirent.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { PIDFD_SEND_SIGNAL = 424, MAX_DEPTH = 4096, VISITS_PER_STEP = 16 };

struct process {
  pid_t pid, parent, group;
  unsigned long long started;
};

// As /proc shows it, which may belong to an outer PID namespace.
static struct process self;

static struct search {
  DIR *proc; // NULL if no search is under way.
  int signal;
  pid_t command, except_group;
  bool has_wrapped;
} search;

static bool read_process(int folder, const char *path, struct process *process) {
  char text[1024];
  int fd = openat(folder, path, O_RDONLY | O_CLOEXEC);
  if (fd < 0) return false;
  ssize_t size = read(fd, text, sizeof text - 1);
  close(fd);
  if (size <= 0) return false;
  text[size] = '\0';
  process->pid = atoi(text);
  // A process chooses its name, brackets included, but nothing after the last bracket.
  const char *fields = strrchr(text, ')');
  return fields &&
         sscanf(fields, ") %*c %d %d %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %llu",
                &process->parent, &process->group, &process->started) == 3;
}

bool find_self_in_proc(void) { return read_process(AT_FDCWD, "/proc/self/stat", &self); }

static bool is_descendant(struct process process) {
  for (int depth = 0; depth < MAX_DEPTH && process.started >= self.started; depth++) {
    if (process.parent == self.pid) return true;
    char path[32];
    struct process parent;
    snprintf(path, sizeof path, "/proc/%d/stat", process.parent);
    // A parent that is younger than its child is a stranger who was given the same PID.
    if (!read_process(AT_FDCWD, path, &parent) || parent.started > process.started) return false;
    process = parent;
  }
  return false;
}

// Looks again if the parent died under the first look, as it may of the signal that we just sent it.
static bool read_descendant(int folder, struct process *process) {
  for (pid_t parent = -1; read_process(folder, "stat", process); parent = process->parent) {
    if (process->parent == parent || process->started < self.started) return false;
    if (is_descendant(*process)) return true;
  }
  return false;
}

// An open /proc/PID stands for one process for good, so the signal cannot hit a reused PID. Where
// the kernel lacks that call, only our own children are safe to signal: we have not reaped them.
static void deliver(int folder, const struct process *process, int signal) {
  if (syscall(PIDFD_SEND_SIGNAL, folder, signal, NULL, 0) == 0) return;
  if (process->parent == self.pid && self.pid == getpid()) kill(process->pid, signal);
}

static void visit(const char *name) {
  int folder = openat(dirfd(search.proc), name, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
  if (folder < 0) return;
  struct process process;
  if (read_descendant(folder, &process) && process.group != search.except_group) {
    deliver(folder, &process, search.signal);
    // A stopped process acts on nothing but SIGKILL until it continues.
    if (search.signal != SIGKILL) deliver(folder, &process, SIGCONT);
  }
  close(folder);
}

void stop_search(void) {
  if (search.proc) closedir(search.proc);
  search.proc = NULL;
}

// One search can miss a process that is born meanwhile, so the caller repeats SIGKILL until it has no
// children. PIDs from the command's up come first, since that is where its descendants mostly are.
void begin_search(int signal, pid_t command, pid_t except_group) {
  stop_search();
  search = (struct search){opendir("/proc"), signal, command, except_group, false};
}

// In small steps, so that the search can stop as soon as the tree is gone. When a thousand trees end
// at once, a full search for each takes a minute. Returns whether there is more to do.
bool continue_search(void) {
  for (int visits = 0; search.proc && visits < VISITS_PER_STEP;) {
    struct dirent *entry = readdir(search.proc);
    pid_t pid = entry ? atoi(entry->d_name) : 0;
    if (pid > 0 && (pid < search.command) == search.has_wrapped) {
      visit(entry->d_name);
      visits++;
    } else if (!entry && !search.has_wrapped) {
      rewinddir(search.proc);
      search.has_wrapped = true;
    } else if (!entry) {
      stop_search();
    }
  }
  return search.proc != NULL;
}
