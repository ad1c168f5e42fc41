"""Small batches that cross, in steps, the thresholds that no ordinary scene comes near.

Each function runs an op on a device. Twins that differ in such a rule then differ in some sample.
"""

import torch
from pictures import steady, texture
from scenes import with_ball

from torchfruc import ops


def still_fields(frames, vectors=(0, 0)):
    count, _, height, width = frames.shape
    costs = torch.zeros(count, -(-height // 8), -(-width // 8), device=frames.device)
    ahead = costs[:, None] + torch.tensor(vectors, device=frames.device).view(-1, 2, 1, 1)
    return [ops.MotionField(v, costs, (8, 8), (height, width)) for v in (ahead, -ahead)]


def ringing_in_a_bar(device):
    a = texture(24, 24).repeat(16, 1, 1, 1)
    a[:, :, :5] = 0
    b = a.clone()
    b[:, 0, 2, 9] = 4 * torch.arange(16)
    return [ops.find_picture(a.to(device), b.to(device))]


def contrast_that_fades(device):
    scene = texture(24, 24).float() - 128
    gains = torch.tensor([1, 0.97, 0.94, 0.9, 0.2, 0.1, 0.02, 0]).view(-1, 1, 1, 1)
    a, b = (scene + 128).expand(8, -1, -1, -1).byte(), (scene * gains + 100).round().byte()
    return ops.match_light(a.to(device), b.to(device))


def neighbours_that_slow_down(device):
    speeds = [(speed, 0) for slow in (6, 4, 2.5, 1.5, 0.75) for speed in (24, slow)]
    fields = still_fields(torch.empty(10, 1, 8, 8, device=device), speeds)
    outer, gaps = fields[0].vectors[:1], torch.ones(10, 2, device=device)
    return [ops.neighbouring_motion(*fields, outer, outer, gaps).scales]


def colour_and_alpha_that_take_over(device):
    """A growing patch of colour beside a pan of any size, and alpha that moves in more rows."""
    clips = torch.full((2, 32, 4, 32, 48), 128, dtype=torch.uint8)
    panning, red = steady(2, 5, height=32, width=48), torch.tensor([200, 98, 93]).view(3, 1, 1)
    for n in range(24):
        clips[0, n, :3, :8, : n % 8 + 2] = red
        clips[:, n, :3, 32 - n // 8 * 8 :] = panning[:, :, 32 - n // 8 * 8 :]
    for n in range(8):
        clips[0, 24 + n, 3, 26:] = 255
        clips[:, 24 + n, :, : 2 * n] = panning[:, :, : 2 * n]
    return ops.guide(*clips.to(device))


def balls_of_any_size_and_speed(device, count=12):
    generator = torch.Generator().manual_seed(0)
    pairs = steady(2, 0, height=64, width=96)[:, None].repeat(1, count, 1, 1, 1) // 4 + 60
    fields = still_fields(pairs[0])
    for n in range(count):
        for x, y, u, v, size, paint, growth in torch.rand(4, 7, generator=generator).tolist():
            ball = 6 + 12 * size, 130 + 125 * paint
            pairs[0, n] = with_ball(pairs[0, n], 96 * x, 64 * y, *ball)
            pairs[1, n] = with_ball(pairs[1, n], 96 * u, 64 * v, ball[0] * (0.6 + growth), ball[1])
            if growth < 0.6:  # a block that follows the ball, but some pixels off
                near = torch.tensor([96 * (u - x) + 20 * growth, 64 * (v - y)])
                fields[0].vectors[n, :, int(8 * y), int(12 * x)] = near
    objects = ops.find_objects(*pairs.to(device), *(field.to(device) for field in fields))
    return vars(objects).values()


def a_still_ball_that_looks_like_the_flying_one(device):
    """The more the still one brightens, the more it passes for the other's far end."""
    ground = torch.full((1, 1, 32, 96), 40, dtype=torch.uint8)
    flying, landed = with_ball(ground, 41, 16, 14, 178), with_ball(ground, 76, 16, 13, 131)
    a = torch.cat([with_ball(flying, 13, 16, 14, 178 - gain) for gain in range(10, 70, 8)])
    b = with_ball(landed, 13, 16, 14, 178).repeat(len(a), 1, 1, 1)
    a, b = a.to(device), b.to(device)
    return vars(ops.find_objects(a, b, *still_fields(a))).values()


def two_like_balls_in_a_whip_pan(device):
    """The one that moves more like the pan is preferred, until both are too far from it."""
    ground = torch.zeros(2, 1, 32, 2304, dtype=torch.uint8)
    a = with_ball(ground, 1136, 16, 20).to(device)
    b = with_ball(with_ball(ground, 1110, 16, 20), 1194, 16, 20).to(device)
    return vars(ops.find_objects(a, b, *still_fields(a, [(800, 0), (1100, 0)]))).values()


def a_ball_in_the_smallest_frames(device):
    found = []
    for height in (15, 16):
        ground = torch.zeros(1, 1, height, 64, dtype=torch.uint8)
        a, b = (with_ball(ground, x, 7, 12).to(device) for x in (12, 44))
        found.append(ops.find_objects(a, b, *still_fields(a)).found)
    return found


SWEEPS = [
    ringing_in_a_bar,
    contrast_that_fades,
    neighbours_that_slow_down,
    colour_and_alpha_that_take_over,
    balls_of_any_size_and_speed,
    a_still_ball_that_looks_like_the_flying_one,
    two_like_balls_in_a_whip_pan,
    a_ball_in_the_smallest_frames,
]
