// sudo's command line, as far as a policy without passwords, shells and editors can honour it.
#include "peerdo.h"
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>

static const char HELP[] =
    "usage: sudo [-AEHkKnS] [-p prompt] [-u user] [-C num] [-D directory] [--preserve-env=list]\n"
    "            [VAR=value] [--] command [arg ...]\n"
    "usage: sudo -l [-u user] [command [arg ...]]\n"
    "usage: sudo -h | -K | -k | -V | -v\n"
    "\n"
    "This is peerdo, standing in for sudo. A peerexec server runs the command if its policy allows it,\n"
    "and no password is ever asked for. $PEEREXEC_SOCKET names the server.\n";

static const struct option NAMES[] = {
    {"askpass", no_argument, NULL, 'A'},
    {"background", no_argument, NULL, 'b'},
    {"bell", no_argument, NULL, 'B'},
    {"chdir", required_argument, NULL, 'D'},
    {"chroot", optional_argument, NULL, 'R'},
    {"close-from", required_argument, NULL, 'C'},
    {"command-timeout", optional_argument, NULL, 'T'},
    {"edit", no_argument, NULL, 'e'},
    {"group", optional_argument, NULL, 'g'},
    {"help", no_argument, NULL, 'h'},
    {"host", required_argument, NULL, 'h'},
    {"list", no_argument, NULL, 'l'},
    {"login", no_argument, NULL, 'i'},
    {"no-update", no_argument, NULL, 'N'},
    {"non-interactive", no_argument, NULL, 'n'},
    {"other-user", optional_argument, NULL, 'U'},
    {"preserve-env", optional_argument, NULL, 'E'},
    {"preserve-groups", no_argument, NULL, 'P'},
    {"prompt", required_argument, NULL, 'p'},
    {"remove-timestamp", no_argument, NULL, 'K'},
    {"reset-timestamp", no_argument, NULL, 'k'},
    {"role", optional_argument, NULL, 'r'},
    {"set-home", no_argument, NULL, 'H'},
    {"shell", no_argument, NULL, 's'},
    {"stdin", no_argument, NULL, 'S'},
    {"type", optional_argument, NULL, 't'},
    {"user", required_argument, NULL, 'u'},
    {"validate", no_argument, NULL, 'v'},
    {"version", no_argument, NULL, 'V'},
    {0},
};

static const char *instead_of(int option) {
  switch (option) {
  case 'i':
  case 's': return "name the command, or a shell that a rule allows, as in `sudo /bin/sh -l`";
  case 'g':
  case 'P': return "the rule's runAs sets the groups";
  case 'e':
    return "edit a copy, and put it in place with a command that a rule allows, such as `sudo tee FILE`";
  case 'b': return "end the command with &, or start a job with `peerexec run -d`";
  case 'T': return "use `peerdo --timeout`, or the rule's limits.timeout";
  case 'U': return "`peerexec policy explain` tells what another user may run";
  case 'R': return "let a rule allow `chroot`, or give it a sandbox";
  default: return "leave it out";
  }
}

// To sudo, digits alone are a name. The server would take them for a UID.
static const char *parse_user(const char *text) {
  if (*text == '#') parse_uid(text + 1, "-u '#UID'");
  else if (strspn(text, "0123456789") == strlen(text))
    fail("unknown user %s; a UID is written '#%s'", text, text);
  return text + (*text == '#');
}

static void keep_descriptors_below(struct options *options, const char *text) {
  uint64_t limit;
  if (!parse_decimal(slice_of(text), INT32_MAX, &limit) || limit < 3)
    fail("the argument to -C must be a number greater than or equal to 3");
  for (int fd = 3; fd <= MAX_FD; fd++) options->fds[fd] = fd < (int)limit && fcntl(fd, F_GETFD) >= 0;
}

static void preserve(struct options *options, const char *list) {
  if (strchr(list, '=')) fail("--preserve-env takes names, with commas between them");
  while (*(list += strspn(list, ","))) {
    size_t size = strcspn(list, ",");
    set_variable(options, list, size);
    list += size;
  }
}

void parse_sudo(struct options *options, int argc, char **argv) {
  bool forgets_password = false;
  for (int option;
       (option = next_option(options, argc, argv, "+:AbBC:D:eEghHikKlnNp:PrRsStTu:UvV", NAMES)) != -1;) {
    switch (option) {
    case 'A':
    case 'H':
    case 'p':
    case 'S': break;
    case 'k':
    case 'K': forgets_password = true; break;
    case 'n': options->non_interactive = true; break;
    case 'u':
      if (options->user) fail("-u can be given only once");
      options->user = parse_user(option_value("-u"));
      break;
    case 'C': keep_descriptors_below(options, optarg); break;
    case 'D': options->cwd = option_value("-D"); break;
    case 'E':
      if (optarg) preserve(options, optarg);
      else options->preserve_env = true;
      break;
    case 'l': options->action = LIST; break;
    case 'v': options->action = VALIDATE; break;
    case 'h':
      // With a word after it, sudo takes it for a host. Success would say that the command had run.
      if (argc > 2 || optarg) fail("-h goes alone: commands run on this host only");
      fputs(HELP, stdout);
      exit(finish_printing());
    case 'V':
      if (argc > 2) fail("-V goes alone");
      // Programs read the number to learn which options there are. -D is the latest that is taken here.
      puts("Sudo version 1.9.3 (as imitated by peerdo " VERSION ")");
      exit(finish_printing());
    default: fail("peerdo, which stands in for sudo here, does not take -%c: %s", option, instead_of(option));
    }
  }
  options->user = options->user ?: "root";
  if (options->action == VALIDATE && *options->argv) fail("-v takes no command");
  if (options->action != RUN || *options->argv) return;
  if (forgets_password) exit(0);
  fputs(HELP, stderr);
  exit(failure_code);
}
