#!/bin/sh
# The client of nats.yaml: sends the server $1 a request with the subject $2 and the text $3, and prints what comes in a second.
{
    printf 'CONNECT {}\r\nSUB reply 1\r\nPUB %s reply %d\r\n%s\r\n' "$2" "${#3}" "$3"
    sleep 1
} | busybox nc -w 1 "$1" 4222
