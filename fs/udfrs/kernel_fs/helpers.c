// SPDX-License-Identifier: GPL-2.0
/*
 * Rust cannot call macros or inline functions, so these helpers do. They also
 * reach the members of anonymous unions, which bindgen knows only by a number
 * that changes with the kernel and its configuration.
 */

#include "bindings_helper.h"

/* ACLs */

void fs_helper_cache_no_acl(struct inode *inode)
{
	cache_no_acl(inode);
}

void fs_helper_posix_acl_release(struct posix_acl *acl)
{
	posix_acl_release(acl);
}

/* Block devices, bios and buffers */

u64 fs_helper_bdev_nr_bytes(struct block_device *bdev)
{
	return bdev_nr_bytes(bdev);
}

unsigned int fs_helper_bdev_logical_block_size(struct block_device *bdev)
{
	return bdev_logical_block_size(bdev);
}

unsigned int fs_helper_bdev_dma_alignment(struct block_device *bdev)
{
	return bdev_dma_alignment(bdev);
}

unsigned int fs_helper_bdev_max_discard_sectors(struct block_device *bdev)
{
	return bdev_max_discard_sectors(bdev);
}

unsigned int fs_helper_bdev_discard_granularity(struct block_device *bdev)
{
	return bdev_discard_granularity(bdev);
}

bool fs_helper_bdev_read_only(struct block_device *bdev)
{
	return bdev_read_only(bdev);
}

struct cdrom_device_info *fs_helper_bdev_to_cdi(struct block_device *bdev)
{
	return disk_to_cdi(bdev->bd_disk);
}

void fs_helper_bio_first_folio(struct folio_iter *fi, struct bio *bio)
{
	bio_first_folio(fi, bio, 0);
}

void fs_helper_bio_next_folio(struct folio_iter *fi, struct bio *bio)
{
	bio_next_folio(fi, bio);
}

struct bio_vec fs_helper_bio_iovec(struct bio *bio)
{
	return bio_iovec(bio);
}

void fs_helper_bio_advance(struct bio *bio, unsigned int bytes)
{
	bio_advance(bio, bytes);
}

void fs_helper_bio_io_error(struct bio *bio)
{
	bio_io_error(bio);
}

bool fs_helper_op_is_write(blk_opf_t op)
{
	return op_is_write(op);
}

struct folio *fs_helper_bh_folio(const struct buffer_head *bh)
{
	return bh->b_folio;
}

unsigned long fs_helper_bh_offset(const struct buffer_head *bh)
{
	return bh_offset(bh);
}

void fs_helper_lock_buffer(struct buffer_head *bh)
{
	lock_buffer(bh);
}

bool fs_helper_trylock_buffer(struct buffer_head *bh)
{
	return trylock_buffer(bh);
}

bool fs_helper_buffer_test(const struct buffer_head *bh, unsigned int bit)
{
	return test_bit(bit, &bh->b_state);
}

void fs_helper_buffer_assign(struct buffer_head *bh, unsigned int bit,
			     bool value)
{
	assign_bit(bit, &bh->b_state, value);
}

/* Credentials */

u32 fs_helper_current_uid_to_init_ns(u32 uid)
{
	return from_kuid(&init_user_ns, make_kuid(current_user_ns(), uid));
}

u32 fs_helper_current_gid_to_init_ns(u32 gid)
{
	return from_kgid(&init_user_ns, make_kgid(current_user_ns(), gid));
}

bool fs_helper_mem_cgroup_shrink_is_root(struct shrink_control *sc)
{
	return mem_cgroup_shrink_is_root(sc);
}

bool fs_helper_current_is_killed(void)
{
	return fatal_signal_pending(current);
}

bool fs_helper_current_is_reclaiming(void)
{
	return current->flags & PF_MEMALLOC;
}

bool fs_helper_current_is_kthread(void)
{
	return current->flags & PF_KTHREAD;
}

/* Files */

bool fs_helper_dir_emit(struct dir_context *ctx, const char *name, int len,
			u64 ino, unsigned int type)
{
	return dir_emit(ctx, name, len, ino, type);
}

int fs_helper_file_permission(struct file *file, int mask)
{
	return file_permission(file, mask);
}

bool fs_helper_d_is_child_of(struct dentry *dentry, struct dentry *parent)
{
	return READ_ONCE(dentry->d_parent) == parent && !d_unhashed(dentry);
}

const struct qstr *fs_helper_d_name(const struct dentry *dentry)
{
	return &dentry->d_name;
}

u32 fs_helper_qstr_len(const struct qstr *name)
{
	return name->len;
}

struct dentry *fs_helper_file_dentry(struct file *file)
{
	return file->f_path.dentry;
}

bool fs_helper_file_wants_readahead(struct file *file)
{
	return READ_ONCE(file->f_ra.ra_pages) && !(READ_ONCE(file->f_mode) & FMODE_RANDOM);
}

void fs_helper_file_accessed(struct file *file)
{
	file_accessed(file);
}

int fs_helper_finish_open_simple(struct file *file, int error)
{
	return finish_open_simple(file, error);
}

ssize_t fs_helper_generic_write_sync(struct kiocb *iocb, ssize_t count)
{
	return generic_write_sync(iocb, count);
}

void fs_helper_iov_iter_truncate(struct iov_iter *iter, u64 count)
{
	iov_iter_truncate(iter, count);
}

/* Folios and mappings */

/* A folio stays locked until its read has ended. */
void fs_helper_filemap_wait_unlocked(struct address_space *mapping,
				     pgoff_t first, pgoff_t last)
{
	struct folio_batch batch;

	folio_batch_init(&batch);
	while (filemap_get_folios(mapping, &first, last, &batch)) {
		for (unsigned int i = 0; i < folio_batch_count(&batch); i++)
			folio_wait_locked(batch.folios[i]);
		folio_batch_release(&batch);
		cond_resched();
	}
}

struct folio *fs_helper_vmf_folio(struct vm_fault *vmf)
{
	return page_folio(vmf->page);
}

pgoff_t fs_helper_vmf_index(struct vm_fault *vmf)
{
	return vmf->pgoff;
}

void fs_helper_folio_put(struct folio *folio)
{
	folio_put(folio);
}

void fs_helper_filemap_invalidate_lock(struct address_space *mapping)
{
	filemap_invalidate_lock(mapping);
}

void fs_helper_filemap_invalidate_unlock(struct address_space *mapping)
{
	filemap_invalidate_unlock(mapping);
}

void fs_helper_filemap_invalidate_lock_shared(struct address_space *mapping)
{
	filemap_invalidate_lock_shared(mapping);
}

void fs_helper_filemap_invalidate_unlock_shared(struct address_space *mapping)
{
	filemap_invalidate_unlock_shared(mapping);
}

loff_t fs_helper_folio_pos(const struct folio *folio)
{
	return folio_pos(folio);
}

size_t fs_helper_folio_size(const struct folio *folio)
{
	return folio_size(folio);
}

struct inode *fs_helper_folio_inode(struct folio *folio)
{
	return folio_inode(folio);
}

void fs_helper_folio_zero_range(struct folio *folio, size_t start,
				size_t length)
{
	folio_zero_range(folio, start, length);
}

void fs_helper_mapping_set_large_folios(struct address_space *mapping)
{
	mapping_set_large_folios(mapping);
}

void fs_helper_memcpy_from_folio(char *to, struct folio *folio, size_t offset,
				 size_t len)
{
	memcpy_from_folio(to, folio, offset, len);
}

void fs_helper_memcpy_to_folio(struct folio *folio, size_t offset,
			       const char *from, size_t len)
{
	memcpy_to_folio(folio, offset, from, len);
}

void fs_helper_memcpy_from_page(char *to, struct page *page, size_t offset,
				size_t len)
{
	memcpy_from_page(to, page, offset, len);
}

void fs_helper_memcpy_to_page(struct page *page, size_t offset,
			      const char *from, size_t len)
{
	memcpy_to_page(page, offset, from, len);
}

void fs_helper_page_cache_read_start(struct address_space *mapping,
				     struct file_ra_state *ra, unsigned long pages)
{
	page_cache_sync_readahead(mapping, ra, NULL, 0, pages);
}

struct inode *fs_helper_readahead_inode(struct readahead_control *rac)
{
	return rac->mapping->host;
}

struct file *fs_helper_vmf_file(struct vm_fault *vmf)
{
	return vmf->vma->vm_file;
}

/* Inodes */

loff_t fs_helper_i_size_read(const struct inode *inode)
{
	return i_size_read(inode);
}

void fs_helper_i_size_write(struct inode *inode, loff_t size)
{
	i_size_write(inode, size);
}

u32 fs_helper_i_uid_read(const struct inode *inode)
{
	return i_uid_read(inode);
}

u32 fs_helper_i_gid_read(const struct inode *inode)
{
	return i_gid_read(inode);
}

void fs_helper_i_uid_write(struct inode *inode, u32 uid)
{
	i_uid_write(inode, uid);
}

void fs_helper_i_gid_write(struct inode *inode, u32 gid)
{
	i_gid_write(inode, gid);
}

u32 fs_helper_iattr_uid(struct mnt_idmap *idmap, const struct inode *inode,
			const struct iattr *attr)
{
	return from_kuid(&init_user_ns, from_vfsuid(idmap, i_user_ns(inode), attr->ia_vfsuid));
}

u32 fs_helper_iattr_gid(struct mnt_idmap *idmap, const struct inode *inode,
			const struct iattr *attr)
{
	return from_kgid(&init_user_ns, from_vfsgid(idmap, i_user_ns(inode), attr->ia_vfsgid));
}

struct timespec64 fs_helper_inode_get_atime(const struct inode *inode)
{
	return inode_get_atime(inode);
}

struct timespec64 fs_helper_inode_get_mtime(const struct inode *inode)
{
	return inode_get_mtime(inode);
}

struct timespec64 fs_helper_inode_get_ctime(const struct inode *inode)
{
	return inode_get_ctime(inode);
}

void fs_helper_inode_set_atime_to_ts(struct inode *inode, struct timespec64 ts)
{
	inode_set_atime_to_ts(inode, ts);
}

void fs_helper_inode_set_mtime_to_ts(struct inode *inode, struct timespec64 ts)
{
	inode_set_mtime_to_ts(inode, ts);
}

unsigned int fs_helper_inode_nlink(const struct inode *inode)
{
	return inode->i_nlink;
}

bool fs_helper_inode_is_new(struct inode *inode)
{
	return inode_state_read_once(inode) & I_NEW;
}

bool fs_helper_inode_is_sync(struct inode *inode)
{
	return IS_SYNC(inode);
}

bool fs_helper_inode_is_dirsync(struct inode *inode)
{
	return IS_DIRSYNC(inode);
}

void fs_helper_inode_lock(struct inode *inode)
{
	inode_lock(inode);
}

void fs_helper_inode_unlock(struct inode *inode)
{
	inode_unlock(inode);
}

void fs_helper_inode_lock_shared(struct inode *inode)
{
	inode_lock_shared(inode);
}

bool fs_helper_inode_trylock_shared(struct inode *inode)
{
	return inode_trylock_shared(inode);
}

void fs_helper_inode_unlock_shared(struct inode *inode)
{
	inode_unlock_shared(inode);
}

void fs_helper_inode_set_cached_link(struct inode *inode, char *link, int len)
{
	inode_set_cached_link(inode, link, len);
}

char *fs_helper_inode_cached_link(const struct inode *inode)
{
	return inode->i_link;
}

void fs_helper_inode_set_fop(struct inode *inode, const struct file_operations *fop)
{
	inode->i_fop = fop;
}

dev_t fs_helper_mkdev(u32 major, u32 minor)
{
	return MKDEV(major, minor);
}

u32 fs_helper_major(dev_t dev)
{
	return MAJOR(dev);
}

u32 fs_helper_minor(dev_t dev)
{
	return MINOR(dev);
}

/* iomap */

int fs_helper_iomap_iter_next(const struct iomap_iter *iter, struct iomap *iomap,
			      struct iomap *srcmap, iomap_iter_begin_fn begin)
{
	return iomap_iter_next(iter, iomap, srcmap, begin, NULL);
}

/* Memory, locks and work */

unsigned int fs_helper_memalloc_nofs_save(void)
{
	return memalloc_nofs_save();
}

void fs_helper_memalloc_nofs_restore(unsigned int flags)
{
	memalloc_nofs_restore(flags);
}

struct buffer_head *fs_helper_bdev_getblk_uncharged(struct block_device *bdev, sector_t block,
						    unsigned int size, gfp_t gfp)
{
	struct mem_cgroup *old = set_active_memcg(root_mem_cgroup);
	struct buffer_head *bh = bdev_getblk(bdev, block, size, gfp);

	set_active_memcg(old);
	return bh;
}

bool fs_helper_virt_addr_valid(const void *address)
{
	return virt_addr_valid(address);
}

void fs_helper_invalidate_kernel_vmap_range(void *address, int size)
{
	invalidate_kernel_vmap_range(address, size);
}

void fs_helper_mutex_lock_at_depth(struct mutex *mutex, unsigned int depth)
{
	mutex_lock_nested(mutex, depth);
}

bool fs_helper_mutex_try_lock(struct mutex *mutex)
{
	return mutex_trylock(mutex);
}

void fs_helper_ratelimit_default_init(struct ratelimit_state *rs)
{
	ratelimit_default_init(rs);
}

struct workqueue_struct *fs_helper_alloc_reclaim_workqueue(const char *type,
							   const char *id)
{
	return alloc_workqueue("%s/%s", WQ_MEM_RECLAIM | WQ_UNBOUND, 0, type, id);
}

void fs_helper_init_work(struct work_struct *work, work_func_t func)
{
	INIT_WORK(work, func);
}

void fs_helper_init_delayed_work(struct delayed_work *work, work_func_t func)
{
	INIT_DELAYED_WORK(work, func);
}

bool fs_helper_queue_work(struct workqueue_struct *wq, struct work_struct *work)
{
	return queue_work(wq, work);
}

bool fs_helper_queue_delayed_work(struct workqueue_struct *wq,
				  struct delayed_work *work,
				  unsigned long delay)
{
	return queue_delayed_work(wq, work, delay);
}

/* Mount parameters */

const char *fs_helper_fs_parameter_string(const struct fs_parameter *param)
{
	return param->string;
}

u32 fs_helper_fs_parse_result_u32(const struct fs_parse_result *result)
{
	return result->uint_32;
}

/* Security labels. Without CONFIG_SECURITY this is an inline function. */

int fs_helper_security_inode_init_security(struct inode *inode,
					   struct inode *dir,
					   const struct qstr *name,
					   initxattrs add, void *data)
{
	return security_inode_init_security(inode, dir, name, add, data);
}

/* Superblocks */

struct dentry *fs_helper_dget(struct dentry *dentry)
{
	return dget(dentry);
}

void fs_helper_sb_start_pagefault(struct super_block *sb)
{
	sb_start_pagefault(sb);
}

void fs_helper_sb_end_pagefault(struct super_block *sb)
{
	sb_end_pagefault(sb);
}

__kernel_fsid_t fs_helper_sb_dev_fsid(struct super_block *sb)
{
	return u64_to_fsid(huge_encode_dev(sb->s_dev));
}

void fs_helper_kobj_attribute_init(struct kobj_attribute *attr, typeof(attr->show) show)
{
	sysfs_attr_init(&attr->attr);
	attr->show = show;
}
