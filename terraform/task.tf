data "aws_subnet" "balancer" {
  count = length(var.balancer_subnet_ids)
  id    = var.balancer_subnet_ids[count.index]
}

locals {
  port      = 4437
  container = "millrace"

  environment = {
    AWS_REGION               = var.region
    MILLRACE_LISTEN          = ":${local.port}"
    MILLRACE_S3_BUCKET       = aws_s3_bucket.records.id
    MILLRACE_TRUSTED_PROXIES = join(",", data.aws_subnet.balancer[*].cidr_block)
    MILLRACE_LOG_FORMAT      = "json"

    # MemoryDB loses nothing in a failover, so express streams need not wait for the bucket.
    MILLRACE_ACK = "class"
    # This lies in MemoryDB, once for each frontend, beside 32 MiB of standard streams' records.
    MILLRACE_EXPRESS_BUFFER = "64MiB"

    # A quarter of the memory each for the caches and for followers of 32 KiB, and an eighth for bodies.
    # The cap on requests keeps within Fargate's 65,535 open files.
    MILLRACE_CACHE_SIZE   = "${var.memory / 4}MiB"
    MILLRACE_BUFFER_SIZE  = "${var.memory / 8}MiB"
    MILLRACE_MAX_REQUESTS = tostring(min(var.memory * 8, 50000))
  }

  # Naming the version makes a new secret a new task definition, which replaces the frontends.
  secrets = {
    MILLRACE_ADMIN_KEY = "${aws_secretsmanager_secret.admin_key.arn}:::${aws_secretsmanager_secret_version.admin_key.version_id}"
    MILLRACE_REDIS_URL = "${aws_secretsmanager_secret.redis_url.arn}:::${aws_secretsmanager_secret_version.redis_url.version_id}"
  }
}

resource "aws_cloudwatch_log_group" "frontends" {
  name              = "/ecs/${var.name}"
  retention_in_days = var.log_days
}

resource "aws_ecs_task_definition" "frontend" {
  family                   = var.name
  requires_compatibilities = ["FARGATE"]
  network_mode             = "awsvpc"
  cpu                      = var.cpu
  memory                   = var.memory
  task_role_arn            = aws_iam_role.frontend.arn
  execution_role_arn       = aws_iam_role.launcher.arn

  # A deployment that fails rolls back to the revision before, which must still be there.
  skip_destroy = true

  runtime_platform {
    operating_system_family = "LINUX"
    cpu_architecture        = var.architecture
  }

  container_definitions = jsonencode([{
    name         = local.container
    image        = var.image
    command      = ["serve"]
    essential    = true
    portMappings = [{ containerPort = local.port, hostPort = local.port, protocol = "tcp" }]
    environment  = [for name, value in merge(local.environment, var.environment) : { name = name, value = value }]
    secrets      = [for name, arn in local.secrets : { name = name, valueFrom = arn }]

    readonlyRootFilesystem = true

    # Fargate's most. A frontend needs twice --backend-timeout, and exits as soon as it is done.
    stopTimeout = 120

    logConfiguration = {
      logDriver = "awslogs"
      options = {
        awslogs-group         = aws_cloudwatch_log_group.frontends.name
        awslogs-region        = var.region
        awslogs-stream-prefix = "frontend"
        mode                  = "non-blocking" # a slow CloudWatch must not hold up requests
      }
    }
  }])
}
