/* Going into the background without losing the exit status of a failed start. */
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include "cli/cli.h"

/* The child's end of the socket on which the parent waits. */
static int parent_socket = -1;

static int await_child(pid_t child, int socket)
{
    char ready;
    if (TEMP_FAILURE_RETRY(read(socket, &ready, 1)) == 1)
        return EXIT_DONE;
    int status = 0;
    TEMP_FAILURE_RETRY(waitpid(child, &status, 0));
    if (WIFSIGNALED(status))
        return cli_fail(
            "the background process was ended by a signal (%s); run it in the foreground to see more",
            strsignal(WTERMSIG(status)));
    return WEXITSTATUS(status);
}

/* A closed standard stream would be handed out again as a file or a socket, and later be replaced. */
static void fill_standard_streams(void)
{
    int spare;
    while ((spare = open("/dev/null", O_RDWR)) >= 0 && spare <= STDERR_FILENO)
        continue;
    if (spare >= 0)
        close(spare);
}

int daemon_start(struct error *error)
{
    int sockets[2];
    fill_standard_streams();
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, sockets) != 0)
        return error_from_errno(error, "cannot go into the background");
    fflush(NULL);
    pid_t child = fork();
    if (child < 0) {
        int rc = error_from_errno(error, "cannot go into the background");
        close(sockets[0]);
        close(sockets[1]);
        return rc;
    }
    close(sockets[child == 0 ? 0 : 1]);
    if (child > 0)
        _exit(await_child(child, sockets[0]));
    parent_socket = sockets[1];
    setsid();
    return 0;
}

int daemon_ready(const char *log_path, struct error *error)
{
    if (parent_socket < 0)
        return 0;
    int nothing = open("/dev/null", O_RDWR | O_CLOEXEC);
    if (nothing < 0)
        return error_from_errno(error, "cannot open /dev/null");
    int log = open(log_path ? log_path : "/dev/null", O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0600);
    if (log < 0 || chdir("/") != 0) {
        int rc = error_from_errno(error, "cannot log to %s", log_path ? log_path : "/dev/null");
        close(nothing);
        if (log >= 0)
            close(log);
        return rc;
    }
    fflush(NULL);
    dup2(nothing, STDIN_FILENO);
    dup2(nothing, STDOUT_FILENO);
    dup2(log, STDERR_FILENO);
    close(nothing);
    close(log);
    send(parent_socket, "", 1, MSG_NOSIGNAL);
    close(parent_socket);
    parent_socket = -1;
    return 0;
}
